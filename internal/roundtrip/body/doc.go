// Package body reads, replays and watches the bodies of one call. It knows nothing of
// admission.
//
// A request's body is a [Payload], which can be looked at and then sent once or many
// times. A response's body comes from a [Wire], under the Transport's timeouts, and goes
// through a [Lookahead], which holds back its start to see whether that is an error. A
// [Watch] finds the content, errors and usage in it on the way.
package body
