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

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/diameter"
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

// Shared is what the other sections of the file say.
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
	// ReadTarget reads the keys of one target, and completes t. That comes with its Name, Type,
	// SAIs, FEC and Exit.Source, and with the 5G radio.
	ReadTarget(s *config.Section, t *Target)
}

// SignalledConfig is the Config of a type whose legs are sessions in a network.
type SignalledConfig interface {
	Config
	// Listeners returns the TCP addresses that its driver binds.
	Listeners() []Listener
	// Warn tells of what is legal but surely wrong, in a file without mistakes.
	Warn()
	// Apply gives the configuration to the driver that an earlier Apply returned, or to a new one
	// if running is nil. It waits for no network. On error nothing has changed.
	Apply(ctx context.Context, running Driver, env Environment) (Driver, error)
	// LiveKeys lists the type's own sections that a reload can apply. used says whether the
	// process has had a target of the type.
	LiveKeys(used bool) []string
}

// Listener is an address that a key of the file has bound.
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
	// Confirm, if set, returns nil only while no other msfc leads. No request leaves without it.
	Confirm func(context.Context) error
	// Dial, if set, takes the place of the host's network.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	Log  *slog.Logger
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
	return config.Value(s.Get("timeout"), config.Duration(50*time.Millisecond, 10*time.Second), 3*time.Second)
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
		s.Get("source").Fail("is for tunnels; a multicast packet has the source of its TMGI, which the section mapping sets")
	}
	config.Value(s.Get("addresses"), config.OneOf("mapped"), "mapped")
	t.Exit = model.Exit{Interface: config.Value(s.Need("interface"), config.Interface, ""), Mapped: true}
}

// ParseEndpoint reads a Diameter address, which needs the section diameter.tls if it is secure.
func (s Shared) ParseEndpoint(text string) (diameter.Endpoint, error) {
	e, err := diameter.ParseEndpoint(text)
	if err == nil && e.Transport == diameter.TLS && s.TLS == nil {
		err = errors.New("tls:// needs diameter.tls, with cert, key and ca")
	}
	return e, err
}
