package mbmsgw

import (
	"context"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

const (
	maxMMEs        = 256
	maxFrequencies = 32
	// maxEARFCN is that of TS 36.331.
	maxEARFCN = 262143
)

// Type returns what msfc registers.
func Type() target.Type {
	return target.Type{Names: []string{"mbms-gw"}, NewConfig: func(_ *config.Section, shared target.Shared) target.Config {
		options := Options{Areas: shared.Areas, Origin: shared.Origin, Watchdog: shared.Watchdog, TLS: shared.TLS}
		return &fileConfig{Options: options, shared: shared, hosts: config.Unique[string]{}}
	}}
}

// fileConfig is a [target.SignalledConfig].
type fileConfig struct {
	Options
	shared target.Shared
	hosts  config.Unique[string]
}

func (*fileConfig) Listeners() []target.Listener { return nil }
func (*fileConfig) Warn()                        {}
func (*fileConfig) LiveKeys(bool) []string       { return nil }

func (c *fileConfig) Apply(_ context.Context, running target.Driver, env target.Environment) (target.Driver, error) {
	o := c.Options
	o.Environment = env
	if gateways, isRunning := running.(*Gateways); isRunning {
		gateways.Reconfigure(o)
		return gateways, nil
	}
	return Open(o), nil
}

func (c *fileConfig) ReadTarget(s *config.Section, t *target.Target) {
	t.ROHC = config.Value(s.Get("rohc"), config.Bool, true)
	o := TargetOptions{Name: t.Name, Address: config.Value(s.Need("address"), c.shared.ParseEndpoint, diameter.Endpoint{})}
	o.Peer.Host = config.Value(s.Need("host"), config.SpelledHostName, "")
	o.Peer.Realm = config.Value(s.Get("realm"), config.SpelledHostName, c.Origin.Realm)
	// Two Diameter nodes have one connection between them.
	host := diameter.Fold(o.Peer.Host)
	if host != "" && c.hosts.Add(s.Get("host"), host) && host == diameter.Fold(c.Origin.Host) {
		s.Get("host").Fail("is this node's own origin_host")
	}
	o.MMEs = config.Values(s.Need("mmes"), maxMMEs, config.Addr)
	t.Radio, t.Frequencies = area.LTE, config.Values(s.Get("radio_frequencies"), maxFrequencies, func(text string) (uint32, error) {
		n, err := config.Number[uint32](0, maxEARFCN)(text)
		if err != nil {
			err = fmt.Errorf("%w; give the EARFCN, not Hz", err)
		}
		return n, err
	})
	t.Exit.Mapped = target.ReadMapped(s)
	t.Exit.SYNC = readSYNC(s.Get("sync").Section())
	o.Exit = t.Exit
	o.Timeout = target.ReadTimeout(s)
	o.Heartbeat = config.Value(s.Get("heartbeat"), config.OrOff(config.Duration(100*time.Millisecond, time.Hour)), 10*time.Second)
	o.PathFailure = config.Value(s.Get("path_failure"), config.OrOff(config.Duration(100*time.Millisecond, model.MaxLifetime)), 90*time.Second)
	c.Targets = append(c.Targets, o)
	t.Signalled = true
	t.Expiring = true
	t.Timeout = o.Timeout
	t.Address, t.Place, t.UsesDiameterTLS = o.Address.String(), host, o.Address.Transport == diameter.TLS
}

func readSYNC(s *config.Section) processing.SYNC {
	ticks := func(least, most time.Duration, divides bool) func(string) (time.Duration, error) {
		return func(text string) (time.Duration, error) {
			d, err := config.Duration(least, most)(text)
			switch {
			case err != nil:
			case d%processing.SYNCTick != 0:
				err = fmt.Errorf("%s is not a multiple of %s, the unit of a time stamp", d, processing.SYNCTick)
			case divides && processing.SYNCPeriod%d != 0:
				err = fmt.Errorf("%s does not divide the %s after which time stamps repeat; try 40ms, 80ms or 320ms", d, processing.SYNCPeriod)
			}
			return d, err
		}
	}
	return processing.SYNC{
		Sequence:  config.Value(s.Get("sequence"), ticks(processing.SYNCTick, processing.MaxSequence, true), 80*time.Millisecond),
		Delay:     config.Value(s.Get("delay"), ticks(0, processing.MaxSYNCDelay, false), 80*time.Millisecond),
		Reference: config.Value(s.Get("reference"), parseReference, 0),
	}
}

// parseReference returns the first instant from 1970 on that has the same time stamp.
func parseReference(text string) (time.Duration, error) {
	t, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return 0, fmt.Errorf("%q is not an instant with a zone, such as 1980-01-05T23:59:42Z", text)
	}
	const period = int64(processing.SYNCPeriod / time.Second)
	return time.Duration((t.Unix()%period+period)%period)*time.Second + time.Duration(t.Nanosecond()), nil
}
