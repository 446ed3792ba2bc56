package control

import "time"

// The alarm.
const (
	// alarmThreshold is the log of the odds at which a run of refusals is taken for a
	// limit. Two in a row reach it in a pool that is seldom refused.
	alarmThreshold = 5.5

	// leastBackground is the share of attempts that any provider may refuse by chance.
	leastBackground = 0.02

	// mostBackground is the largest share that is put down to chance. Beyond it, a real
	// limit would pass for background, and never set off an alarm again.
	mostBackground = 1.0 / 3

	// maxStrikes is how many alarms in a row may sound although we keep to the limits,
	// before those are given up. Measuring a real limit takes up to four.
	maxStrikes = 6

	// An alarm counts as fallStrikes if it shows a rate that is lower than the last by the
	// share clearFall. A quota that is cut causes one such alarm, and seldom more.
	fallStrikes = 2
	clearFall   = 0.05

	// strikeCycle is the count of strikes at which limits that were given up are tried again.
	strikeCycle = 5 * maxStrikes

	// mostUnrelated is the most refusals for each accepted call that may be unrelated to
	// load. If there are more, giving up a limit would only lose calls.
	mostUnrelated = 3

	// cleanRun is how many accepted calls between two alarms show that a limit helped.
	cleanRun = 10

	// quietRun is how many attempts without a refusal by chance show that those are rare.
	quietRun = 100

	// A pool that had to be paused for tellingPause is known to be slow, and a second
	// refusal would show nothing that the first has not.
	tellingPause = 6 * time.Second
)

// The limit that is [Inferred].
const (
	// A limit is kept for holdGrowth times as long as it was seen to hold.
	holdGrowth = 4

	// shortestHold is for a limit that only one alarm speaks for.
	shortestHold = 4 * time.Second

	// A hold lasts at most longestHold, or holdCalls calls if those take longer, up to
	// slowestHold. The times bound how long a raised limit goes unused, and the count the
	// share of calls that are refused in testing it.
	longestHold = 30 * time.Second
	holdCalls   = 100
	slowestHold = 20 * time.Minute

	// A rate under incidentShare of the usual one gets no long hold. A quota by the minute
	// cannot fall so far unless it is cut. The usual rate is that of the last usualSpan or two.
	incidentShare = 1.0 / 3
	usualSpan     = 3 * time.Minute

	// A hold outlasts longestHold only if the last one ended with at most maxCleanRefusals.
	maxCleanRefusals = 4

	// paceMargin is the share by which a pace starts under the measured rate.
	paceMargin = 0.02

	// paceTolerance is the share by which two measurements of one rate may differ.
	paceTolerance = 0.08

	// A rate is measured over at least cleanRun calls and shortestSpan, where there
	// are as many. Two that agree confirm each other if they rest on confirmingCalls.
	shortestSpan    = 2 * time.Second
	confirmingCalls = 6

	// Two counts of calls at once are the same if they differ by one in levelTolerance, or by the
	// calls in transit. Each spends up to travelTime there, and they are at most mostInTransit of all.
	levelTolerance = 32
	travelTime     = 30 * time.Millisecond
	mostInTransit  = 0.2

	// capTestPace times the rate under a cap is the pace at which that cap is tested: enough
	// for one more call to overlap, and little enough to keep calls apart.
	capTestPace = 1.5

	// capTestLead is how many calls before that test the pace sets in.
	capTestLead = 2

	// A bucket has room for at most refillCalls when a pause ends. If more are accepted,
	// a window has reopened, and only shutSpan of the pause counts toward the rate.
	refillCalls = 3
	shutSpan    = 2500 * time.Millisecond

	// A pool that takes no call in the time of overdueCalls is down, and not at its rate.
	overdueCalls = 2

	// longestSlice is the longest part of a minute by which its quota may be enforced.
	longestSlice = 10 * time.Second

	// A pace counts tokens once refused prompts are larger than usual by the share clearSkew,
	// until that falls to noSkew. In between, either may be chance.
	clearSkew = 0.5
	noSkew    = 0.1

	// largePrompt is the size, in usual prompts, for which such a pace saves up before it is sent.
	largePrompt = 3

	// longestWindow is the longest that a limit on the rate is taken to count over.
	// Alarms that are further apart have nothing to do with each other.
	longestWindow = 70 * time.Second
)

// A hidden quota that comes back by the [Window].
const (
	// shortestWindow is the least time over which it is measured: a minute, give or take.
	shortestWindow = 55 * time.Second

	// shutShare is how much of that time the pool must have been paused.
	shutShare = 0.25

	// windowTolerance is the share by which two measurements may differ.
	windowTolerance = 0.16

	// reopening is about the soonest that it takes calls again, after a burst has emptied it.
	reopening = 44 * time.Second

	// Its limit holds for windowHold, or windowHoldCalls calls if those take longer.
	windowHold      = 4 * time.Minute
	windowHoldCalls = 150
)

// refusalTime is about the longest that a refusal takes to come. A new pool keeps to
// its guess for that long, since silence does not mean acceptance yet.
const refusalTime = 300 * time.Millisecond

// rampGain is the calls a second that each call already sent adds to a ramp. A
// refusal comes at once and an answer takes long, so silence counts as acceptance.
// The rate doubles every half second while calls wait for it.
const rampGain = 1.4

// Pauses.
const (
	// A pause that the server did not name doubles from shortestPause to longestPause.
	shortestPause = 500 * time.Millisecond
	longestPause  = 16 * time.Second

	// outagePatience is how long server errors go on pausing a pool. After that, calls are
	// better served by failing, which the circuit breaker sees to.
	outagePatience = 6 * time.Second

	// ProbeEvery is how often one call tests a pause that is too long to wait for.
	ProbeEvery = 30 * time.Second

	// Lately is how long an accepted call speaks against pausing the pool on the word
	// of one reply.
	Lately = 30 * time.Second
)

// Quotas that headers state.
const (
	// transit is how much the times that requests take to arrive may differ.
	transit = 150 * time.Millisecond

	// timerSlack is how late a timer may fire without a call's turn being lost.
	timerSlack = 50 * time.Millisecond

	// longWindow parts quotas by the second or minute from those by the hour or day.
	longWindow = 10 * time.Minute

	// mostExternal is the largest share of a quota that is left to other clients.
	mostExternal = 0.9

	// reclaimShare is the share of a window over which room that they leave is taken back.
	reclaimShare = 0.125

	// slidingMargin is the share of a sliding window that an even pace leaves unused.
	slidingMargin = 0.01

	// A 429 that shows a quota empty is a surprise if the share ampleRoom of it should be left.
	ampleRoom = 0.25

	// Surprises are doubted until doubtTime has passed without one, or the last
	// doubtSpan attempts have all been refused.
	doubtTime = 3 * time.Minute
	doubtSpan = BitmapSize / 2
)

// meanWeight is the weight of a new sample in the running means of size and latency.
const meanWeight = 0.1

// deviations is how far above the mean latency, in mean deviations, nearly all calls end.
const deviations = 4

// ratioTolerance is the share by which an instance's ratio of tokens may differ from the
// stored one, before it is worth a write.
const ratioTolerance = 0.15

// forgetAfter is how long a state lasts if nothing changes it.
const forgetAfter = 24 * time.Hour

// MaxConcurrency is the most calls at once in a pool that no guess holds back.
const MaxConcurrency = 4096
