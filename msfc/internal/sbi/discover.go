package sbi

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

// service is an NFService.
type service struct {
	Name      string `json:"serviceName"`
	Scheme    string `json:"scheme"`
	Status    string `json:"nfServiceStatus"`
	FQDN      string `json:"fqdn"`
	Prefix    string `json:"apiPrefix"`
	Endpoints []struct {
		IPv4 string `json:"ipv4Address"`
		IPv6 string `json:"ipv6Address"`
		Port uint16 `json:"port"`
	} `json:"ipEndPoints"`
}

// finder remembers what the NRF has said of a producer.
type finder struct {
	turn turn
	// suspect is set when the producer could not be reached.
	suspect atomic.Bool
	// The rest belongs to the holder of turn.
	instance     string
	roots        map[string]string
	asked, valid time.Time
	// query is the options that it was asked with.
	query *Options
}

// root returns the apiRoot of a service. The last one known outlives the NRF.
func (c *Client) root(ctx context.Context, name string) (string, error) {
	o := c.o.Load()
	if o.URL != nil {
		return o.URL.String(), nil
	}
	f := &c.finder
	if err := f.turn.take(ctx); err != nil {
		return "", fmt.Errorf("discovery: %w", err)
	}
	defer f.turn.give()
	was := f.query
	if was != nil && (was.NRF != o.NRF || was.Instance != o.Instance || (was.TLS == nil) != (o.TLS == nil)) {
		f.valid = time.Time{}
	}
	f.query = o
	if f.roots != nil {
		if time.Now().Before(f.valid) && (!f.suspect.Load() || time.Since(f.asked) < time.Second) {
			return f.roots[name], nil
		}
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, renewTime)
		defer cancel()
	}
	err := c.discover(ctx, o)
	f.suspect.Store(false)
	if err != nil {
		f.valid = time.Now().Add(renewPause)
	}
	f.asked = time.Now()
	if f.roots == nil {
		return "", fmt.Errorf("discovery: %w", err)
	}
	return f.roots[name], nil
}

func (c *Client) discover(ctx context.Context, o *Options) error {
	query := url.Values{"target-nf-type": {o.Type}, "requester-nf-type": {ownType}, "service-names": {strings.Join(o.Services, ",")}}
	if o.Instance != "" {
		query.Set("target-nf-instance-id", o.Instance)
	}
	answer, err := o.NRF.client.Do(ctx, Request{Method: http.MethodGet, Service: "nnrf-disc", Path: "/nf-instances?" + query.Encode()})
	if err != nil {
		// Not wrapped: the NRF's refusal is not the producer's.
		return fmt.Errorf("NRF: %s", err.Error())
	}
	var found struct {
		Validity  int       `json:"validityPeriod"`
		Instances []profile `json:"nfInstances"`
	}
	if err := answer.Decode(&found); err != nil {
		return err
	}
	// Our TMGIs and sessions are in one instance, so we stay with it while it is listed.
	f := &c.finder
	rank := func(p profile) int {
		if p.ID == f.instance {
			return -1
		}
		return max(p.Priority, 0)
	}
	slices.SortFunc(found.Instances, func(a, b profile) int { return cmp.Or(rank(a)-rank(b), strings.Compare(a.ID, b.ID)) })
	for _, p := range found.Instances {
		roots := p.roots(o.Services, o.TLS != nil)
		if p.Status != registered || len(roots) < len(o.Services) || o.Instance != "" && !strings.EqualFold(p.ID, o.Instance) {
			continue
		}
		if f.roots != nil && !maps.Equal(f.roots, roots) {
			c.Doubt()
		}
		f.instance = p.ID
		f.roots = roots
		f.valid = time.Now().Add(time.Duration(min(max(found.Validity, 1), 3600)) * time.Second)
		return nil
	}
	return fmt.Errorf("the NRF lists no %s that offers %s; give the target a url", o.Type, strings.Join(o.Services, " and "))
}

// roots returns the apiRoot of each wanted service that the profile offers.
func (p profile) roots(wanted []string, secure bool) map[string]string {
	services := slices.Clone(p.ServiceList)
	roots := map[string]string{}
	for _, id := range slices.Sorted(maps.Keys(p.ServiceMap)) {
		services = append(services, p.ServiceMap[id])
	}
	for _, s := range slices.Backward(services) {
		root := s.root(p)
		if slices.Contains(wanted, s.Name) && s.Status == registered && root != "" && (!secure || s.Scheme == "https") {
			roots[s.Name] = root
		}
	}
	return roots
}

// root follows TS 29.510 clause 6.1.6.2.3: what a service leaves out, its profile gives.
func (s service) root(p profile) string {
	address := cmp.Or(slices.Concat(p.IPv4, p.IPv6)...)
	port := map[string]uint16{"http": 80, "https": 443}[s.Scheme]
	host := cmp.Or(s.FQDN, address, p.FQDN)
	if len(s.Endpoints) > 0 {
		e := s.Endpoints[0]
		host, port = cmp.Or(e.IPv4, e.IPv6, host), cmp.Or(e.Port, port)
	}
	if s.Scheme == "https" {
		host = cmp.Or(s.FQDN, p.FQDN, host) // The certificate has the name.
	}
	root := url.URL{Scheme: s.Scheme, Host: net.JoinHostPort(host, strconv.Itoa(int(port))), Path: strings.TrimSuffix("/"+strings.Trim(s.Prefix, "/"), "/")}
	return Resolve("http://nrf", root.String())
}
