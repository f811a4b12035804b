package sipnode

import (
	"maps"
	"sync"
	"time"
)

const (
	// failureLifetime is how long requests avoid a server before one of them tries it again.
	failureLifetime = 30 * time.Second
	// failureRetention is how long a failure is kept if no request is for that server.
	failureRetention = time.Hour
)

// failures remembers which servers have lately failed, so that not every request waits to find out.
type failures struct {
	mu    sync.Mutex
	times map[server]time.Time
	swept time.Time
}

func (f *failures) add(s server) {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := time.Now()
	if f.times == nil {
		f.times = map[server]time.Time{}
	}
	if now.Sub(f.swept) > failureRetention {
		f.swept = now
		maps.DeleteFunc(f.times, func(_ server, failed time.Time) bool { return now.Sub(failed) > failureRetention })
	}
	f.times[s] = now
}

func (f *failures) forget(s server) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.times, s)
}

// avoids reports whether a request should keep away from a server. It lets one request through in
// each failureLifetime, until the failure is forgotten.
func (f *failures) avoids(s server) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	failed, ok := f.times[s]
	if !ok {
		return false
	}
	if time.Since(failed) < failureLifetime {
		return true
	}
	f.times[s] = time.Now()
	return false
}

// avoidedLast moves the servers that are avoided to the end.
func (f *failures) avoidedLast(servers []server) []server {
	var preferred, avoided []server
	for _, s := range servers {
		if f.avoids(s) {
			avoided = append(avoided, s)
		} else {
			preferred = append(preferred, s)
		}
	}
	return append(preferred, avoided...)
}
