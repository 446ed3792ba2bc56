package hidden

import "time"

const (
	// Two counts of calls at once are the same if they differ by one in levelTolerance, or by the
	// calls in transit. Each spends up to travelTime there, and they are at most mostInTransit of all.
	levelTolerance = 32
	travelTime     = 30 * time.Millisecond
	mostInTransit  = 0.2

	// A count of more than unlikelyByChance calls needs no answered call to confirm it.
	unlikelyByChance = 10
)

// measureCap takes in the calls that were in flight at an alarm. The same count at two alarms
// suggests a limit on calls at once. If we were soon refused again while under it, it is a
// limit on the rate: an empty bucket also refuses at about the same count each time.
func (l *Inferred) measureCap(r *Refusal, s *sample) {
	before := l.Level
	if l.AsStated && before == 0 {
		return // try that rate without a cap first: a cap could keep us from reaching it
	}
	l.Level, l.Peak = max(r.InFlight-1, r.Peak), r.Peak

	inTransit := callsInTransit(l.Level, r.Latency)
	sameCount := max(l.Level-before, before-l.Level) <= max(l.Level/levelTolerance, inTransit)
	confirmed := r.Peak > 0 || s.exceeded && r.InFlight > unlikelyByChance
	atPeak := r.InFlight+inTransit > r.Peak
	l.CapOnly = sameCount && confirmed && atPeak && !s.repeated

	if s.repeated && r.Peak == 0 && l.Level == 1 {
		l.Level = 0 // one at a time would keep under any rate, and so never be shown wrong
	}
}

// callsInTransit returns how many of the calls in flight may be on their way to or from the
// provider, which does not count those against its cap.
func callsInTransit(inFlight int, latency time.Duration) int {
	if latency == 0 {
		return 0
	}
	share := min(travelTime.Seconds()/latency.Seconds(), mostInTransit)
	return int(share * float64(inFlight))
}

// withdrawFromCap takes a call that has turned out to be refused out of the cap, which counted it
// as being served. The cap stays at least what replies have confirmed.
func (l *Inferred) withdrawFromCap(inFlight int) {
	if inFlight <= l.Level && l.Level > max(1, l.Peak) {
		l.Level--
	}
}
