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

// Type returns what msfc registers. Its own sections of the file are nrf and sbi.
func Type() target.Type {
	return target.Type{Names: []string{"mb-smf", nefType}, NewConfig: newFileConfig}
}

// fileConfig is a [target.SignalledConfig].
type fileConfig struct {
	Options
	shared target.Shared
	top    *config.Section
	// hasNRF says that the section nrf is there, though it may have mistakes.
	hasNRF bool
	// sections has the section of each of Targets.
	sections []*config.Section
}

func newFileConfig(top *config.Section, shared target.Shared) target.Config {
	c := &fileConfig{Options: Options{Areas: shared.Areas, Mapping: shared.Mapping}, shared: shared, top: top}
	c.readNRF(top.Get("nrf"))
	c.readSBI(top.Get("sbi").Section())
	return c
}

var defaultPorts = map[string]string{"http": "80", "https": "443"}

// describe completes what the rules know of a target.
func describe(options TargetOptions, t *target.Target) {
	t.Signalled = true
	t.NR = true
	t.IssuesTMGIs = true
	t.Timeout = options.Timeout
	t.OneSessionPerTMGI = !options.LocationDependent
	if options.BySSM {
		t.CannotIssue = fmt.Errorf(
			"target %s has session_id: ssm, which is for TMGIs that its core has not issued", t.Name)
	}

	root := options.Client.URL
	if root == nil {
		t.NetworkID = fmt.Sprint("discovered ", t.Type, " ", options.Client.Instance)
		return
	}
	port := cmp.Or(root.Port(), defaultPorts[root.Scheme])
	t.Address = root.String()
	t.NetworkID = fmt.Sprint(t.Type, " ", strings.ToLower(root.Hostname()), ":", port, root.Path)
}

func (c *fileConfig) listenKey() config.Node { return c.top.Get("sbi").Key("listen") }

func (c *fileConfig) Listeners() []target.Listener {
	if !c.Endpoint.Listen.IsValid() {
		return nil
	}
	return []target.Listener{{Key: "sbi.listen", Node: c.listenKey(), Address: c.Endpoint.Listen}}
}

func (c *fileConfig) Warn() {
	onLoopback := c.Endpoint.Listen.Addr().IsLoopback() && c.Endpoint.URL == nil
	for i, options := range c.Targets {
		auth := options.Client.OAuth2
		if auth != nil && auth.Secret != "" {
			tokenServer := cmp.Or(auth.URL, c.NRF.SCP, c.NRF.URL)
			if tokenServer.Scheme == "http" && isRemote(tokenServer) {
				c.sections[i].Get("oauth2").Warn("the secret would cross the network in clear; use https")
			}
		}
		if onLoopback && isRemote(cmp.Or(options.Client.FirstHop(), c.NRF.URL)) {
			warning := fmt.Sprintf("is a loopback address, which the core of target %s cannot call", options.Name)
			c.listenKey().Warn(warning)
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
	options := c.Options
	options.Environment = env
	if driver, ok := running.(*Driver); ok {
		return driver, driver.Reconfigure(ctx, options)
	}
	return Open(ctx, options)
}

// LiveKeys leaves out the endpoint's address once there has been a core, since its sessions know that address.
func (*fileConfig) LiveKeys(used bool) []string {
	if used {
		return []string{"nrf"}
	}
	return []string{"nrf", "sbi"}
}
