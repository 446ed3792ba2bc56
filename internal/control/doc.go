// Package control holds the control rules: what replies show about a pool, and the
// limits that follow from that. For the same in prose, see docs/control.md.
//
// [Rules.Apply] takes a reply into a pool's [State], and [Rules.Plan] turns that into limits for
// the store to enforce. Nothing here reads a clock or does I/O, so the same code serves every
// store, and N processes recover no faster than one. The state has these parts, and each writes
// only its own fields:
//
//   - [stated.Limits]: how much is left of the quotas that headers state?
//   - [stated.Allowances]: how much is used of a subscription's windows?
//   - [hidden.Estimator]: what limit, which no header states, causes the refusals?
//   - [Pause]: is nothing being accepted at all?
//   - [urgent.State]: what must low priorities leave to the others?
//
// All that is inferred is a guess about someone else's server, and is shared with every
// process. So each belief needs evidence in proportion to its reach, and expires by the clock.
//
// # A refusal
//
// A refusal is recorded, and then goes through three steps in refusal.go. factsOf gathers the
// facts, diagnose picks a cause, and refused acts on it:
//
//	chance           only the call backs off
//	quotaEmpty       the pool obeys the reply's wait
//	idlePool         likewise, since no other call shows that there is room
//	nothingAccepted  the pool pauses, for longer each time
//	overLimit        the hidden limit is measured
//	unrelatedToLoad  the hidden limit is suspended
//
// # Modes of the hidden limit
//
// Each alarm may change the [hidden.Mode]:
//
//	Free ──first alarm──┬─ a rate is stated ──▶ AsStated ─┐ refused under it, or
//	  ▲                 │                                 │ far more is accepted
//	  │                 └─ none is ──▶ Suspected          │
//	  │                                    │ second alarm │
//	  │                                    ▼              │
//	  │            Windowed ◀─────────── Paced ◀──────────┘
//	  │                    two like      │   ▲
//	  │                    minutes       │   │ another count, or
//	  │           the same count of calls│   │ refused under the cap
//	  │                 in flight, twice ▼   │
//	  │                                  Capped
//	  │
//	  └── alarms ease off ── Suspended ◀── six strikes, in any mode but Windowed
//
// In every mode the limit loosens by the clock, and an alarm that comes after it has gone is a
// first alarm again. A raised quota of requests leads back to Free, and so does an outage that
// the measured rate does not explain.
//
// # The rules and their worth
//
// Each row compares paired plays of internal/rig/sim, with the same seeds, with the rule and with it
// switched off in the code. Providers are simulated. The figures are means, in percent, over the
// first n worlds of a trouble (T) or jobs of a family (J), or over the n cells of the grid that fit the
// description (G), played as in TestGrid. "Used" and "refused" are the columns of that package's
// bounds, and "worst" is the lowest "used". Between plays a mean varies by about a point.
//
// Stated limits:
//
//	Rule                                     Case                            n  Figure   With  Without
//	Mirror each quota                        J nearly spent                  6  refused   0.0      3.9
//	Hold a little of it back                 J tokens                        6  refused   0.1      3.3
//	Allow for a burst's disorder             J drained                      12  refused   0.0      3.0
//	Count answers that are not billed yet    G output, 20 rpm                6  used      103      154 (1)
//	Date output figures at the answer's end  G output, 20 rpm                6  used      103       96
//	Learn whether max_tokens is deducted     T large max_tokens              8  worst     100       79
//	Change a limit on two replies only       T stray header                 12  worst     100       91
//	Keep a raised limit until a 429          T two upstreams                12  used       99       95
//	Keep the window of a small bucket        T neighbour                    12  worst      88       84
//	Doubt a second surprising 429            T another key's 429s           40  worst      60        4
//	Tell the shapes apart                    G windows, 60 rpm               8  refused   0.3     10.5
//	Spread calls over a window               G windows, 60 rpm               8  refused   0.3     18.1
//	Let a burst use a sliding window's room  T bursts                       16  worst      92       37
//	Back off from an empty sliding window    G sliding; neighbour, halved    4  refused   2.0      2.8
//	Measure other clients                    J neighbour                     6  refused   0.1      6.9
//	Yield to them after a 429                T models share a quota         12  refused   7.4      8.8
//	Take a quota from an error's body        T hidden token limit            6  refused   3.7      4.8
//
// Hidden limits:
//
//	Rule                                     Case                            n  Figure   With  Without
//	Allow for a background of refusals       T degraded                     12  worst      94       88
//	Blame a request that fails alone         T poisoned request             12  worst      95       82
//	Ignore refusals from before a change     J slots                        12  used       94       85
//	Take them out of the last measurement    J slots                         6  used       95       89
//	Sound on one refusal where it is due     T hidden rate                  12  refused   2.4      3.4
//	Pace                                     T hidden rate                  12  refused   2.4     27.5
//	Count tokens if large prompts fail       T hidden token limit           12  refused   4.5     23.5
//	Try the stated rate first                G sliced, 60 rpm, headers       2  used       98       79
//	Obey a wait that the rate explains       G sliced, 60 rpm, hints         1  used       83       59
//	Cap                                      T hidden cap                    8  used      103       71
//	Drop the pace when a cap repeats         T hidden cap                    8  used      103       81
//	Allow for calls in transit               J slots                        24  worst      75       68
//	Space calls out to test a cap            G sliced, 60 rpm, no headers    2  used       80       66
//	Measure a window by whole minutes        G hidden windows, to 60 rpm    12  refused   7.4     61.7
//	Hold a limit for longer as it holds      T hidden rate                  12  refused   2.4     15.1
//	Hold a slow one for 100 calls            G hidden bucket, to 20 rpm      4  refused  12.8     53.5
//	Loosen it gradually                      G no hints, 60 rpm              3  refused   2.4      7.6
//	Hold a rate far under the usual briefly  T incident                     12  used       92       86
//	Drop a rate that an outage outlasts      T recurring 429s               16  worst      89       80
//	Suspend a limit after six strikes        T recurring 429s               16  worst      89       75
//	Count a falling rate as two              T recurring 429s               12  worst      89       77
//
// The pause and the pace's bucket:
//
//	Rule                                     Case                            n  Figure   With  Without
//	Double the pause while all is refused    T outage                       12  refused   7.5      9.8
//	Ramp up                                  J no headers                    6  refused   3.4     24.0
//	Refund a finished call to the ramp       J slots                         8  used       96       92
//	Refund a chance refusal to the pace      T poisoned request              8  worst      97       91
//	Empty the bucket at an alarm             G hidden bucket, to 60 rpm     21  refused   9.7     21.4
//
// (1) Over 100, the quota is overdrawn.
//
// A few rules keep a promise that those figures do not show, and have a test instead:
//
//	Obey one wait in an idle pool            TestOneWaitPausesThePoolOnlyIfNothingSpeaksAgainstIt
//	Refund nothing at a contended start      TestTheFirstInstanceDoesNotTakeTheRamp, in internal/rig/sim
//	Keep a pool open while it serves a call  retries_cap_test.go, in internal/e2e
//
// A new rule needs a row here, and one that has lost its worth goes.
package control
