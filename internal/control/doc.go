// Package control holds the control rules: what replies show about a pool, and the
// limits that follow from that.
//
// All that it infers is a guess about someone else's server, and is shared with every
// process. So each belief needs evidence in proportion to its reach, and expires by
// the clock. There is one small estimator for each question:
//
//   - [stated.Quota]: how much is left of a quota that the headers state?
//   - [hidden.Alarm]: are refusals more frequent than their usual background?
//   - [hidden.Inferred]: what limit on the rate, or on calls at once, has set off the alarms?
//   - [hidden.Window]: is that limit a quota that takes a burst, and is then shut for a minute?
//   - [Pause]: is nothing being accepted at all?
//
// [Rules.Apply] passes a reply to them, and [Rules.Plan] takes the lowest of their
// limits. Both are functions of a [State] and the time. Nothing here reads a clock
// or does I/O, so the same code serves every store, and N processes recover no
// faster than one.
package control
