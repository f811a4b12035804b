package sbi

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// maxInstances is how many of the instances that the NRF lists are used.
const maxInstances = 64

// discoveryCache remembers what the NRF has said of a producer.
type discoveryCache struct {
	// unreachable is set when a request could not reach the producer.
	unreachable atomic.Bool
	ranker      ranker

	// mu guards the rest, and is held while the NRF is asked.
	mu contextMutex
	// listed is the last answer. It is replaced, and never changed in place.
	listed []*Instance
	// hasListed says that the NRF has ever given an instance, which the caller can go on using.
	hasListed bool
	// err is why the last search gave no instance.
	err                 error
	askedAt, validUntil time.Time
	askedWith           *Options
}

// isFresh reports whether the NRF need not be asked. While the producer is unreachable, it is asked once a second.
func (d *discoveryCache) isFresh() bool {
	if !time.Now().Before(d.validUntil) {
		return false
	}
	return !d.unreachable.Load() || time.Since(d.askedAt) < time.Second
}

// SameProducer reports whether two sets of options name or discover the same producer, by the same way.
func SameProducer(a, b *Options) bool {
	sameSearch := a.NRF == b.NRF && a.Instance == b.Instance && (a.TLS == nil) == (b.TLS == nil)
	return sameURLAndSCP(a, b) && (a.URL != nil || sameSearch)
}

func sameURLAndSCP(a, b *Options) bool {
	return fmt.Sprint(a.URL, a.SCP) == fmt.Sprint(b.URL, b.SCP)
}

// Instances returns the producers that the NRF lists, the preferred one first, or else an error.
// While the NRF fails, its last answer stays in use.
func (c *Client) Instances(ctx context.Context) ([]*Instance, error) {
	cache := &c.discovery
	if err := cache.mu.lock(ctx); err != nil {
		return nil, notSent(fmt.Errorf("discovery: %w", err))
	}
	defer cache.mu.unlock()

	options := c.options.Load()
	if !options.Discovers() {
		return nil, notSent(ErrGenerationEnded) // A reload has come between.
	}
	if cache.askedWith != nil && !SameProducer(cache.askedWith, options) {
		cache.listed = nil
		cache.validUntil = time.Time{}
	}
	cache.askedWith = options
	if !cache.hasListed || !cache.isFresh() {
		cache.renew(ctx, options)
	}
	if len(cache.listed) == 0 {
		return nil, notSent(fmt.Errorf("discovery: %w", cache.err))
	}
	return cache.listed, nil
}

// renew asks the NRF. It needs d.mu.
func (d *discoveryCache) renew(ctx context.Context, options *Options) {
	if d.hasListed {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, renewTimeout)
		defer cancel()
	}
	found, err := search(ctx, options)
	d.unreachable.Store(false)
	d.askedAt = time.Now()
	d.validUntil = d.askedAt.Add(renewPause)
	d.err = err
	if err != nil {
		return
	}

	var listed []*Instance
	for _, p := range found.Instances {
		instance := d.ranker.instanceOf(p, options)
		if instance != nil {
			listed = append(listed, instance)
		}
	}
	slices.SortFunc(listed, func(a, b *Instance) int { return a.rank.compare(b.rank) })
	d.listed = slices.Clone(firstOf(listed, maxInstances))
	if len(listed) == 0 {
		services := strings.Join(options.Services, " and ")
		d.err = fmt.Errorf("the NRF lists no %s that offers %s; give the target a url", options.Type, services)
		return
	}
	d.hasListed = true
	d.validUntil = d.askedAt.Add(time.Duration(min(max(found.ValiditySeconds, 1), 3600)) * time.Second)
}

// searchResult is a SearchResult of TS 29.510.
type searchResult struct {
	ValiditySeconds int       `json:"validityPeriod"`
	Instances       []profile `json:"nfInstances"`
}

func search(ctx context.Context, options *Options) (searchResult, error) {
	query := url.Values{
		"target-nf-type":    {options.Type},
		"requester-nf-type": {ownNFType},
		"service-names":     {strings.Join(options.Services, ",")},
	}
	if options.Instance != "" {
		query.Set("target-nf-instance-id", options.Instance)
	}
	request := Request{Method: http.MethodGet, Service: discoveryService, Path: "/nf-instances?" + query.Encode()}
	request.tap = options.Tap.For(NRFName)
	response, err := options.NRF.discovery.Do(ctx, request)
	if err != nil {
		// The error is not wrapped, or the NRF's refusal would be taken for the producer's.
		return searchResult{}, fmt.Errorf("NRF: %s", err.Error())
	}

	var found searchResult
	err = response.Decode(&found)
	return found, err
}
