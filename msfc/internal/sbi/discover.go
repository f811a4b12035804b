package sbi

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// discoveryCache remembers what the NRF has said of a producer.
type discoveryCache struct {
	// unreachable is set when a request could not reach the producer.
	unreachable atomic.Bool

	// mu guards the rest, and is held while the NRF is asked.
	mu       contextMutex
	instance string
	// roots holds the apiRoot of each service, by its name.
	roots               map[string]string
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

// sameSearch reports whether two sets of options would discover the same producer.
func sameSearch(a, b *Options) bool {
	return a.NRF == b.NRF && a.Instance == b.Instance && (a.TLS == nil) == (b.TLS == nil)
}

// apiRoot returns the apiRoot of a service. While the NRF fails, the last one known stays in use.
func (c *Client) apiRoot(ctx context.Context, serviceName string) (string, error) {
	options := c.options.Load()
	if options.URL != nil {
		return options.URL.String(), nil
	}

	cache := &c.discovery
	if err := cache.mu.lock(ctx); err != nil {
		return "", fmt.Errorf("discovery: %w", err)
	}
	defer cache.mu.unlock()
	if cache.askedWith != nil && !sameSearch(cache.askedWith, options) {
		cache.validUntil = time.Time{}
	}
	cache.askedWith = options
	if cache.roots != nil {
		if cache.isFresh() {
			return cache.roots[serviceName], nil
		}
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, renewTimeout)
		defer cancel()
	}

	err := c.discover(ctx, options)
	cache.unreachable.Store(false)
	if err != nil {
		cache.validUntil = time.Now().Add(renewPause)
	}
	cache.askedAt = time.Now()
	if cache.roots == nil {
		return "", fmt.Errorf("discovery: %w", err)
	}
	return cache.roots[serviceName], nil
}

// searchResult is a SearchResult of TS 29.510.
type searchResult struct {
	ValiditySeconds int       `json:"validityPeriod"`
	Instances       []profile `json:"nfInstances"`
}

// discover asks the NRF, and puts the best instance in the cache, whose lock the caller holds.
func (c *Client) discover(ctx context.Context, options *Options) error {
	found, err := search(ctx, options)
	if err != nil {
		return err
	}

	cache := &c.discovery
	sortByPreference(found.Instances, cache.instance)
	for _, instance := range found.Instances {
		roots := instance.apiRoots(options.Services, options.TLS != nil)
		offersAll := len(roots) >= len(options.Services)
		wanted := options.Instance == "" || strings.EqualFold(instance.ID, options.Instance)
		if instance.Status != statusRegistered || !offersAll || !wanted {
			continue
		}
		if cache.roots != nil && !maps.Equal(cache.roots, roots) {
			c.SuspectRestart()
		}
		validity := time.Duration(min(max(found.ValiditySeconds, 1), 3600)) * time.Second
		cache.instance = instance.ID
		cache.roots = roots
		cache.validUntil = time.Now().Add(validity)
		return nil
	}
	services := strings.Join(options.Services, " and ")
	return fmt.Errorf("the NRF lists no %s that offers %s; give the target a url", options.Type, services)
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
	request := Request{Method: http.MethodGet, Service: "nnrf-disc", Path: "/nf-instances?" + query.Encode()}
	response, err := options.NRF.client.Do(ctx, request)
	if err != nil {
		// The error is not wrapped, or the NRF's refusal would be taken for the producer's.
		return searchResult{}, fmt.Errorf("NRF: %s", err.Error())
	}

	var found searchResult
	err = response.Decode(&found)
	return found, err
}

// sortByPreference sorts by priority, but puts the instance in use first, since our TMGIs and sessions are there.
func sortByPreference(instances []profile, inUse string) {
	rank := func(p profile) int {
		if p.ID == inUse {
			return -1
		}
		return max(p.Priority, 0)
	}
	slices.SortFunc(instances, func(a, b profile) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), strings.Compare(a.ID, b.ID))
	})
}
