package mbmsgw

import (
	"context"
	"fmt"
	"slices"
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
	return target.Type{Names: []string{"mbms-gw"}, NewConfig: newFileConfig}
}

// fileConfig is a [target.SignalledConfig].
type fileConfig struct {
	Options
	shared target.Shared
	hosts  config.Unique[string]
}

func newFileConfig(_ *config.Section, shared target.Shared) target.Config {
	options := Options{Areas: shared.Areas, Origin: shared.Origin, Watchdog: shared.Watchdog, TLS: shared.TLS}
	return &fileConfig{Options: options, shared: shared, hosts: config.Unique[string]{}}
}

func (*fileConfig) Listeners() []target.Listener { return nil }
func (*fileConfig) Warn()                        {}
func (*fileConfig) LiveKeys(bool) []string       { return nil }

func (c *fileConfig) Apply(_ context.Context, running target.Driver, env target.Environment) (target.Driver, error) {
	options := c.Options
	options.Environment = env
	if driver, ok := running.(*Driver); ok {
		driver.Reconfigure(options)
		return driver, nil
	}
	return Open(options), nil
}

func (c *fileConfig) ReadTarget(s *config.Section, t *target.Target) {
	t.ROHC = config.Value(s.Get("rohc"), config.Bool, true)
	t.LocalUserPlane = config.Value(s.Get("local_user_plane"), config.Bool, false)
	options := TargetOptions{Name: t.Name}
	options.Address = config.Value(s.Need("address"), c.shared.ParseEndpoint, diameter.Endpoint{})
	options.Peer = c.readPeer(s)
	options.MMEs = config.Values(s.Need("mmes"), maxMMEs, config.Addr)
	t.Frequencies = config.Values(s.Get("radio_frequencies"), maxFrequencies, parseEARFCN)
	t.Exit.Mapped = target.ReadMapped(s)
	t.Exit.SYNC = readSYNC(s.Get("sync").Section())
	options.Exit = t.Exit
	options.ListsSAI0 = slices.Contains(t.SAIs, area.Everywhere)
	options.Timeout = target.ReadTimeout(s)
	options.DelayedStart = config.Value(s.Get("delayed_start"), config.Bool, false)
	parseHeartbeat := config.OrOff(config.Duration(100*time.Millisecond, time.Hour))
	options.Heartbeat = config.Value(s.Get("heartbeat"), parseHeartbeat, 10*time.Second)
	parsePathFailure := config.OrOff(config.Duration(100*time.Millisecond, model.MaxLifetime))
	options.PathFailure = config.Value(s.Get("path_failure"), parsePathFailure, 90*time.Second)
	c.Targets = append(c.Targets, options)

	t.Radio = area.LTE
	t.Signalled = true
	t.DelayedStart = options.DelayedStart
	t.Timeout = options.Timeout
	t.Address = options.Address.String()
	t.NetworkID = diameter.Fold(options.Peer.Host)
	t.UsesDiameterTLS = options.Address.Transport == diameter.TLS
}

// readPeer refuses a host that another target has, since two Diameter nodes have one connection between them.
func (c *fileConfig) readPeer(s *config.Section) diameter.Identity {
	peer := diameter.Identity{
		Host:  config.Value(s.Need("host"), config.SpelledHostName, ""),
		Realm: config.Value(s.Get("realm"), config.SpelledHostName, c.Origin.Realm),
	}
	host := diameter.Fold(peer.Host)
	if host == "" {
		return peer
	}
	isUnique := c.hosts.Add(s.Get("host"), host)
	if isUnique && host == diameter.Fold(c.Origin.Host) {
		s.Get("host").Fail("is this node's own origin_host")
	}
	return peer
}

func parseEARFCN(text string) (uint32, error) {
	earfcn, err := config.Number[uint32](0, maxEARFCN)(text)
	if err != nil {
		return earfcn, fmt.Errorf("%w; give the EARFCN, not Hz", err)
	}
	return earfcn, nil
}

func readSYNC(s *config.Section) processing.SYNC {
	return processing.SYNC{
		Sequence:  config.Value(s.Get("sequence"), parseSequence, 80*time.Millisecond),
		Delay:     config.Value(s.Get("delay"), parseDelay, 80*time.Millisecond),
		Reference: config.Value(s.Get("reference"), parseReference, 0),
	}
}

func parseSequence(text string) (time.Duration, error) {
	sequence, err := parseTicks(text, processing.SYNCTick, processing.MaxSequence)
	if err == nil && processing.SYNCPeriod%sequence != 0 {
		return sequence, fmt.Errorf("%s does not divide the %s after which time stamps repeat; try 40ms, 80ms or 320ms",
			sequence, processing.SYNCPeriod)
	}
	return sequence, err
}

func parseDelay(text string) (time.Duration, error) {
	return parseTicks(text, 0, processing.MaxSYNCDelay)
}

// parseTicks reads a duration that a SYNC time stamp can express.
func parseTicks(text string, least, most time.Duration) (time.Duration, error) {
	d, err := config.Duration(least, most)(text)
	if err == nil && d%processing.SYNCTick != 0 {
		return d, fmt.Errorf("%s is not a multiple of %s, the unit of a time stamp", d, processing.SYNCTick)
	}
	return d, err
}

// parseReference returns the first instant from 1970 on that has the same time stamp.
func parseReference(text string) (time.Duration, error) {
	instant, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return 0, fmt.Errorf("%q is not an instant with a zone, such as 1980-01-05T23:59:42Z", text)
	}
	const period = int64(processing.SYNCPeriod / time.Second)
	seconds := instant.Unix() % period
	if seconds < 0 {
		seconds += period
	}
	return time.Duration(seconds)*time.Second + time.Duration(instant.Nanosecond()), nil
}
