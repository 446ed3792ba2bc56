package hidden

// Keeping to a real limit prevents alarms. If they come quickly all the same, or show a lower
// rate each time, load does not cause the refusals. Each such alarm is a strike against the limit.

const (
	// maxStrikes is the count at which a limit is suspended. Measuring a real one takes up to four.
	maxStrikes = 6

	// resumeStrikes is the count at which a suspended limit is tried again.
	resumeStrikes = 5 * maxStrikes

	// An alarm counts as fallStrikes if it shows a rate that is lower than the last by the
	// share clearFall. A quota that is cut causes one such alarm, and seldom more.
	fallStrikes = 2
	clearFall   = 0.05

	// mostUnrelated is the most refusals for each accepted call that may be unrelated to
	// load. If there are more, suspending a limit would only lose calls.
	mostUnrelated = 3
)

// ThrottlingHasNotHelped reports whether the limit has its full count of strikes, and an alarm
// for this refusal would not clear them.
func (e *Estimator) ThrottlingHasNotHelped(r *Refusal) bool {
	return e.Alarm.Strikes >= maxStrikes && !e.Alarm.nearlyAllRefused() && e.strikesAfter(r) >= maxStrikes
}

// Suspend gives the limit up, and counts the refusals that it was blamed for as background.
func (e *Estimator) Suspend(r *Refusal) {
	e.mark(r)
	e.Inferred.drop()
	e.Alarm.restoreBackground(r.kind())
	e.Restart(r, 0, 0)
}

// mark remembers a refusal as the last alarm.
func (e *Estimator) mark(r *Refusal) {
	strikes := e.strikesAfter(r)
	if strikes >= resumeStrikes {
		strikes -= resumeStrikes
	}
	e.Alarm.mark(r, strikes)
}

// strikesAfter returns the count of strikes after one more alarm.
func (e *Estimator) strikesAfter(r *Refusal) int {
	a, l := &e.Alarm, &e.Inferred
	helped := a.accepted() >= helpfulRun
	switch {
	case !e.recentAlarm(r), e.Mode() == Suspended && a.nearlyAllRefused():
		return 0
	case e.rateFell(r) && (helped || r.likeIncident(l.Rate)):
		return a.Strikes + fallStrikes
	case helped:
		return 0
	case l.exceededBy(r):
		return a.Strikes
	default:
		return a.Strikes + 1
	}
}

// rateFell reports whether clearly fewer calls were accepted since the last alarm than its rate allows.
func (e *Estimator) rateFell(r *Refusal) bool {
	l := &e.Inferred
	if e.Mode() == Capped || l.Size > 0 {
		return false // a rate of tokens varies with the prompts that fit
	}
	since := e.sinceLastAlarm(r, 0)
	return since.calls < (1-clearFall)*l.Rate*since.elapsed.Seconds()
}

// nearlyAllRefused reports whether too much was refused since the last alarm to do without a limit.
func (a *Alarm) nearlyAllRefused() bool {
	return float64(a.Last.Refusals) > mostUnrelated*a.accepted()
}
