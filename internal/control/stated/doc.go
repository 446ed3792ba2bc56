// Package stated follows the limits that a provider states in its replies.
//
// For each [Quota] the store keeps a bucket, its mirror, from which admitted calls are
// deducted. Each reply corrects the mirror's level by what the provider says was left.
// Comparing two replies shows how the quota comes back (its [Shape]), and how much of it
// other clients take.
//
// [Limits.ReadQuotas] takes in a reply, and [Limits.AppendBuckets] describes the buckets.
// Package control calls both, and its documentation has the worth of each rule.
package stated
