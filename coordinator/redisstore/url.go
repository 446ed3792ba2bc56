package redisstore

import (
	"cmp"
	"errors"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/paceline-go/paceline/internal/store"
)

// networkTimeout is short because calls can go on without Redis.
const networkTimeout = 2 * time.Second

// These never quote the URL: in a malformed one, any part could be the password.
var (
	errURL = errors.New("redisstore: want a URL like redis://[USER:PASSWORD@]HOST[:PORT][/DB], " +
		"with punctuation in the password percent-encoded")
	errDatabase  = errors.New("redisstore: the URL's path is not a database number, or is not 0 for a Cluster")
	errParameter = errors.New("redisstore: the URL has an unknown parameter or a bad value; " +
		"want prefix, master_name=NAME, cluster=true, or those of go-redis such as dial_timeout=1s")
	errReplicas = errors.New("redisstore: the URL asks for replicas, but the state must be on the primary")
)

var databasePath = regexp.MustCompile(`^/*\d*/*$`)

// open makes a store with a client of its own. The client does not send CLIENT SETINFO,
// which costs each connection a round trip, and which the documented ACL denies.
func open(text string) (store.Store, error) {
	// An @ past the host means that a bare /, ? or # has cut a password short.
	u, err := url.Parse(text)
	if err != nil || u.Host == "" || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
		return nil, errURL
	}
	if !databasePath.MatchString(u.Path) {
		return nil, errDatabase
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return nil, errParameter
	}
	config := Config{Prefix: query.Get("prefix")}
	query.Del("prefix")

	newClient := newPlainClient
	switch {
	case query.Has("master_name"):
		newClient = newSentinelClient
	case query.Get("cluster") == "true":
		newClient = newClusterClient
		query.Del("cluster")
	}
	u.RawQuery = query.Encode()
	client, err := newClient(u)
	if err != nil {
		return nil, err
	}
	s, err := newStore(client, config)
	if err != nil {
		return nil, errors.Join(err, client.Close())
	}
	s.ownsClient = true
	if query.Has("master_name") { // such a client does not tell where it leads
		shown := url.Values{"master_name": query["master_name"], "prefix": {cmp.Or(config.Prefix, defaultPrefix)}}
		s.name = (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path, RawQuery: shown.Encode()}).String()
	}
	return s, nil
}

// failFast gives a client short timeouts and no retries, unless the URL says otherwise.
// The engine tries again by itself, and goes on admitting calls meanwhile.
func failFast(dialTimeout, readTimeout *time.Duration, maxRetries, dialerRetries *int) {
	*dialTimeout = cmp.Or(*dialTimeout, networkTimeout)
	*readTimeout = cmp.Or(*readTimeout, networkTimeout)
	*maxRetries = cmp.Or(*maxRetries, -1)
	*dialerRetries = cmp.Or(*dialerRetries, 1)
}

// noNotifications keeps a new client from looking up the host's name at once.
func noNotifications() *maintnotifications.Config {
	return &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
}

func newPlainClient(u *url.URL) (redis.UniversalClient, error) {
	o, err := redis.ParseURL(u.String())
	if err != nil {
		return nil, errParameter
	}
	failFast(&o.DialTimeout, &o.ReadTimeout, &o.MaxRetries, &o.DialerRetries)
	o.ContextTimeoutEnabled, o.MaintNotificationsConfig = true, noNotifications()
	o.DisableIdentity = true
	return redis.NewClient(o), nil
}

func newSentinelClient(u *url.URL) (redis.UniversalClient, error) {
	o, err := redis.ParseFailoverURL(u.String())
	switch {
	case err != nil || o.MasterName == "":
		return nil, errParameter
	case o.ReplicaOnly || o.RouteByLatency || o.RouteRandomly:
		return nil, errReplicas
	}
	failFast(&o.DialTimeout, &o.ReadTimeout, &o.MaxRetries, &o.DialerRetries)
	o.ContextTimeoutEnabled = true
	o.DisableIdentity = true
	return redis.NewFailoverClient(o), nil
}

func newClusterClient(u *url.URL) (redis.UniversalClient, error) {
	o, err := redis.ParseClusterURL(u.String())
	switch {
	case err != nil:
		return nil, errParameter
	case strings.Trim(u.Path, "/0") != "":
		return nil, errDatabase
	case o.ReadOnly || o.RouteByLatency || o.RouteRandomly:
		return nil, errReplicas
	}
	failFast(&o.DialTimeout, &o.ReadTimeout, &o.MaxRetries, &o.DialerRetries)
	o.ContextTimeoutEnabled, o.MaintNotificationsConfig = true, noNotifications()
	o.DisableIdentity = true
	return redis.NewClusterClient(o), nil
}
