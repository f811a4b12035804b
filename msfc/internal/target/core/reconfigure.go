package core

import (
	"context"
	"encoding/hex"
	"strings"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// settings are the part of the configuration that a target follows. They are replaced whole.
type settings struct {
	TargetOptions
	areas area.Table
}

// settings does not need t.mu.
func (t *Target) settings() *settings { return t.currentSettings.Load() }

// Reconfigure adds targets and changes the others in place, without a request to any core.
// Those that the options lack stay until [Driver.Forget]. An endpoint that is open takes only
// new certificates. If one cannot be opened, nothing changes. Calls must not overlap with
// each other, or with Start, Forget or Close.
func (d *Driver) Reconfigure(ctx context.Context, options Options) error {
	if d.listener == nil {
		if err := d.openEndpoint(ctx, options); err != nil {
			return err
		}
	}
	if options.Endpoint.TLS != nil {
		d.endpointTLS.Store(options.Endpoint.TLS)
	}
	d.reconfigureNRF(options.NRF, options.Register)

	for _, targetOptions := range options.Targets {
		next := &settings{TargetOptions: targetOptions, areas: options.Areas}
		t := d.findTarget(next.Name)
		if t != nil {
			t.applySettings(next)
		} else {
			d.addTarget(d.newTarget(next))
		}
	}
	return nil
}

// applySettings takes t.mu itself.
func (t *Target) applySettings(next *settings) {
	callbackRoot := t.driver.callbackRoot()
	api := apiOf(next.TargetOptions)
	if next.AFID != "" && callbackRoot != "" {
		secret := t.driver.deriveSecret("TMGI expiry at " + next.Name)
		api.expiryURI = callbackRoot + tmgisPath + hex.EncodeToString(secret[:16])
	}
	next.Client.NRF = t.driver.nrf.NRF
	next.Client.Type = api.nfType
	next.Client.Services = []string{api.tmgiService, api.sessionService}
	next.Client.Confirm = t.driver.env.Confirm
	next.Client.Dial = t.driver.env.Dial
	next.Client.Tap = t.driver.env.Tap.For(next.Name)
	next.Client.OwnID = t.driver.instanceID()

	t.mu.Lock()
	defer t.mu.Unlock()
	t.api = api
	previous := t.currentSettings.Swap(next)
	if previous != nil && !sbi.SameProducer(&previous.Client, &next.Client) {
		t.selection.isHolderKnown = false
		t.forgetOutcome() // It was that of another core.
		t.liveness = liveness{}
		t.clock = clockReading{}
	}
	t.client.Reconfigure(next.Client)
	t.rebaseSessions()
}

// rebaseSessions moves the sessions' Locations to the target's present url.
func (t *Target) rebaseSessions() {
	// All leave the index first, so that no new Location is taken for the reuse of an old one.
	var moved []*session
	for location, s := range t.byLocation {
		if t.hasOldRoot(s) {
			moved = append(moved, s)
			delete(t.byLocation, location)
		}
	}
	for _, s := range moved {
		t.rebase(s)
		t.setLocation(s, s.Location)
	}
}

// hasOldRoot reports whether the target has another url than when the session was made.
func (t *Target) hasOldRoot(s *session) bool {
	root := t.apiRoot()
	bothKnown := s.Root != "" && root != ""
	return bothKnown && root != s.Root && strings.HasPrefix(s.Location, s.Root+"/")
}

// rebase puts a session's Location under the target's url. If that leads to another core, the
// session's verification fails there.
func (t *Target) rebase(s *session) {
	root := t.apiRoot()
	s.Location = root + strings.TrimPrefix(s.Location, s.Root)
	s.Subscription = ""
	if s.Expiry != nil {
		s.Expiry.URI = ""
	}
	s.Root = root
}

// apiRoot is empty for a core that the NRF finds.
func (t *Target) apiRoot() string {
	configured := t.settings().Client.URL
	if configured == nil {
		return ""
	}
	return configured.String()
}
