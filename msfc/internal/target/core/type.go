package core

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"net/url"
	"strings"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

const nefType = "nef"

// Type returns what msfc registers. Its own sections are nrf and sbi.
func Type() target.Type {
	return target.Type{Names: []string{"mb-smf", nefType}, NewConfig: func(top *config.Section, shared target.Shared) target.Config {
		c := &fileConfig{Options: Options{Areas: shared.Areas, Mapping: shared.Mapping}, shared: shared, top: top}
		c.readNRF(top.Get("nrf"))
		c.readSBI(top.Get("sbi").Section())
		return c
	}}
}

// fileConfig is a [target.SignalledConfig].
type fileConfig struct {
	Options
	shared target.Shared
	top    *config.Section
	// hasNRF says that the section is there, though it may have mistakes.
	hasNRF bool
	// sections are those of Targets.
	sections []*config.Section
}

// describe completes what the rules know of a target.
func describe(o TargetOptions, t *target.Target) {
	t.Signalled = true
	t.NR = true
	t.Issues = true
	t.Timeout = o.Timeout
	t.OneSessionPerTMGI = !o.LocationDependent
	if o.BySSM {
		t.CannotIssue = fmt.Errorf("target %s has session_id: ssm, which is for TMGIs that its core has not issued", t.Name)
	}
	u := o.Client.URL
	if u == nil {
		t.Place = fmt.Sprint("discovered ", t.Type, " ", o.Client.Instance)
		return
	}
	port := cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme])
	t.Address = u.String()
	t.Place = fmt.Sprint(t.Type, " ", strings.ToLower(u.Hostname()), ":", port, u.Path)
}

func (c *fileConfig) Listeners() []target.Listener {
	if !c.Endpoint.Listen.IsValid() {
		return nil
	}
	return []target.Listener{{Key: "sbi.listen", Node: c.top.Get("sbi").Key("listen"), Address: c.Endpoint.Listen}}
}

func (c *fileConfig) Warn() {
	onLoopback := c.Endpoint.Listen.Addr().IsLoopback() && c.Endpoint.URL == nil
	for i, o := range c.Targets {
		auth := o.Client.OAuth2
		if auth != nil && auth.Secret != "" {
			to := cmp.Or(auth.URL, c.NRF.URL)
			if to.Scheme == "http" && isRemote(to) {
				c.sections[i].Get("oauth2").Warn("the secret would cross the network in clear; use https")
			}
		}
		if onLoopback && isRemote(cmp.Or(o.Client.URL, c.NRF.URL)) {
			c.top.Get("sbi").Key("listen").Warn(fmt.Sprintf("is a loopback address, which the core of target %s cannot call", o.Name))
		}
	}
}

func isRemote(u *url.URL) bool {
	addr, err := netip.ParseAddr(u.Hostname())
	if err != nil {
		return !strings.EqualFold(u.Hostname(), "localhost")
	}
	return !addr.IsLoopback()
}

func (c *fileConfig) Apply(ctx context.Context, running target.Driver, env target.Environment) (target.Driver, error) {
	o := c.Options
	o.Environment = env
	if cores, isRunning := running.(*Cores); isRunning {
		return cores, cores.Reconfigure(ctx, o)
	}
	return Open(ctx, o)
}

// LiveKeys minds that the endpoint is opened for the first core, whose sessions then know it by its address.
func (*fileConfig) LiveKeys(used bool) []string {
	if used {
		return []string{"nrf", "sbi.tls.*"}
	}
	return []string{"nrf", "sbi"}
}
