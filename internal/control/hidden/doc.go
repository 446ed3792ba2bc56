// Package hidden estimates the limits that no header states, from the calls that are refused.
//
// An [Estimator] has three parts, and each writes only its own fields:
//
//   - [Alarm]: are refusals more frequent than their usual background?
//   - [Inferred]: what pace, or what cap on calls at once, would have prevented the alarms?
//   - [Window]: is the limit a quota that takes a burst, and is then shut for a minute?
//
// Package control passes each [Refusal] in, decides what it is due to, and calls one of
// [Estimator.Measure], [Estimator.NoteOutage] and [Estimator.Suspend]. Its documentation draws
// the modes, and has the worth of each rule.
package hidden
