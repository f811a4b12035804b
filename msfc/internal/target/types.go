package target

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/internal/trace"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// Type is one or more values of a target's key "type".
type Type struct {
	Names []string
	// NewConfig begins to read a file. It reads the sections that belong to the type.
	NewConfig func(top *config.Section, shared Shared) Config
}

// Shared is what a type needs of the sections that do not belong to it.
type Shared struct {
	PLMN    tmgimap.PLMN
	Mapping tmgimap.Mapping
	Areas   area.Table
	// HasAreas means that the file has a table, though it may have mistakes.
	HasAreas bool
	// Origin, Watchdog and TLS are those of the section diameter.
	Origin   diameter.Identity
	Watchdog time.Duration
	TLS      *tls.Config
}

// Config is what one file says of the targets of a type.
type Config interface {
	// ReadTarget reads the keys of one target, and completes t. The caller has set its Name, Type,
	// SAIs, FEC and Exit.Source, and has made its Radio the 5G one.
	ReadTarget(s *config.Section, t *Target)
}

// SignalledConfig is the Config of a type whose legs are sessions in a network.
type SignalledConfig interface {
	Config
	// Listeners returns the TCP addresses that its driver binds.
	Listeners() []Listener
	// Warn adds warnings for settings that are legal but surely wrong. It is called only for a file without errors.
	Warn()
	// Apply gives the configuration to the driver that an earlier Apply returned, or to a new one
	// if running is nil. It waits for no network. On error nothing has changed.
	Apply(ctx context.Context, running Driver, env Environment) (Driver, error)
	// LiveKeys lists the type's own sections that a reload can apply. used says whether the
	// process has had a target of the type.
	LiveKeys(used bool) []string
}

// Listener is an address that a driver binds, with the key of the file that gives it.
type Listener struct {
	Key     string
	Node    config.Node
	Address netip.AddrPort
}

// Environment is what the drivers get from the process, while it leads.
type Environment struct {
	// Seed is a secret that outlives the process, and Epoch our Restart-Counter.
	Seed  []byte
	Epoch uint32
	// Absence is the time since this msfc last led, also in an earlier run. It is very long if that is not known.
	Absence time.Duration
	// Confirm, if set, returns nil only while no other msfc leads. No request leaves without it.
	Confirm func(context.Context) error
	// Certificates, if set, is told of the certificates of the networks.
	Certificates *certs.Seen
	// Dial, if set, takes the place of the host's network.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// Listen, if set, does the same for the addresses that a driver binds.
	Listen func(address netip.AddrPort) (net.Listener, error)
	// Tap, if set, takes the signalling for traces. A driver adds the name of the target.
	Tap *trace.Tap
	Log *slog.Logger
}

// Driver runs the targets of one type. A target that a later configuration lacks stays until Forget.
type Driver interface {
	// Attach gives t its Network and Issuer, if it is one of the driver's.
	Attach(t *Target)
	// Start begins to talk to the networks.
	Start(Reports)
	// Forget closes a target that holds nothing any more, if it is one of the driver's.
	Forget(name string)
	Metrics() []prometheus.Collector
	// Close stops all work. The sessions stay in the networks.
	Close()
}

// ReadTimeout reads the key "timeout".
func ReadTimeout(s *config.Section) time.Duration {
	parse := config.Duration(50*time.Millisecond, 10*time.Second)
	return config.Value(s.Get("timeout"), parse, 3*time.Second)
}

// ReadMapped reads the key "addresses" of a tunnel.
func ReadMapped(s *config.Section) bool {
	return config.Value(s.Get("addresses"), config.OneOf("keep", "mapped"), "keep") == "mapped"
}

// ReadMulticastExit reads the keys of a target whose packets leave as plain multicast.
func ReadMulticastExit(s *config.Section, t *Target) {
	if t.ROHC {
		s.Get("rohc").Fail("a compressed packet is not IP, and so cannot be sent as multicast")
	}
	if t.Exit.Source.IsValid() {
		s.Get("source").Fail(
			"is for tunnels; a multicast packet has the source of its TMGI, which the section mapping sets")
	}
	config.Value(s.Get("addresses"), config.OneOf("mapped"), "mapped") // The key is read to refuse other values.
	t.Exit = model.Exit{Interface: config.Value(s.Need("interface"), config.Interface, ""), Mapped: true}
}

// ParseEndpoint reads a Diameter address, which needs the section diameter.tls if it is secure.
func (s Shared) ParseEndpoint(text string) (diameter.Endpoint, error) {
	endpoint, err := diameter.ParseEndpoint(text)
	if err != nil {
		return endpoint, err
	}
	if endpoint.Transport == diameter.TLS && s.TLS == nil {
		return endpoint, errors.New("tls:// needs diameter.tls, with cert, key and ca")
	}
	return endpoint, nil
}
