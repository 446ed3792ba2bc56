package resolver

// A Rate limits how fast the calls of one name may go, such as a customer's, over all
// processes and pools. See paceline.WithRate.
//
// A call waits for its rate first, and holds nothing else meanwhile. It counts once, however
// often it is retried, and not at all if it is never admitted. Within a process the calls that
// wait go by priority, and processes take turns. A name costs nothing once its buckets have
// refilled, so there may be one for each of any number of customers.
//
// What is used is kept by Name. The figures are not shared: each call is held to those that it
// was given, so a change of plan needs no reset. While the shared state is out of reach, each
// instance keeps to its part of the rate.
type Rate struct {
	Name string // required; any text

	// At least one of these is required, and either may be [Unlimited]. TPM counts input and
	// output alike. A call is charged its input and a usual answer in advance, and what it
	// really used when it ends, so long answers are made up for by the calls after them.
	RPM int
	TPM int

	// Burst is how many requests may go at once after a rest. The default is a minute's worth,
	// and 1 spaces them evenly. The burst of tokens is always a minute's worth.
	Burst int
}
