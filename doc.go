// Package paceline lets every process that uses an LLM API key share its rate
// limits, with one line and no server:
//
//	client := &http.Client{Transport: &paceline.Transport{}}
//
// The [Transport] queues each request until the quota has room, learns the real
// limits from the provider's responses, and retries what is worth retrying. The
// processes of one machine coordinate through a directory; for several machines,
// see package redisstore.
//
// Limits, where the shared state is, and a hook for showing waits and retries are
// settings of package resolver: see [resolver.Config].
//
// A [Route] uses several deployments as one. [WithPriority], [WithTenant] and
// [WithBudget] say how urgent a call is, whose it is and what it may spend. In a service,
// [WithRate] limits each customer and [WithQueueTimeout] bounds a call's wait. For tests,
// see package pacelinetest.
package paceline
