package mbmsgw

import (
	"net/netip"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
)

func TestTheDefaultsOfAGateway(t *testing.T) {
	const file = `{address: "tcp://198.51.100.4", host: GW.example.net, mmes: 198.51.100.5}`
	var c *fileConfig
	check.OK(t, config.Read("msfc.yaml", []byte(file), func(top *config.Section) {
		shared := target.Shared{Origin: diameter.Identity{Host: self, Realm: "example.net"}}
		c, _ = Type().NewConfig(top, shared).(*fileConfig)
		c.ReadTarget(top, &target.Target{Name: "lte"})
	}))

	check.Equal(t, "the defaults", c.Targets, []TargetOptions{{
		Name:        "lte",
		Address:     diameter.Endpoint{Transport: "tcp", Host: "198.51.100.4", Port: 3868},
		Peer:        diameter.Identity{Host: "GW.example.net", Realm: "example.net"},
		MMEs:        []netip.Addr{netip.MustParseAddr("198.51.100.5")},
		Exit:        model.Exit{SYNC: processing.SYNC{Sequence: 80 * time.Millisecond, Delay: 80 * time.Millisecond}},
		Timeout:     3 * time.Second,
		Heartbeat:   10 * time.Second,
		PathFailure: 90 * time.Second,
	}})
}
