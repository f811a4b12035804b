package core

import (
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
)

func TestTheKeysOfACore(t *testing.T) {
	const file = `nrf: {url: "https://nrf.example.net"}
a: {url: "http://192.0.2.3/root/", session_id: ssm, snssai: {sst: 1, sd: a}, qos: {qci: 128, 5qi: 65}}
b: {oauth2: true, delivery: multicast, interface: n6}
c: {scp: "http://192.0.2.40", message_priority: 0}
d: {location_dependent: false}`
	var c *fileConfig
	check.OK(t, config.Read("msfc.yaml", []byte(file), func(top *config.Section) {
		c, _ = Type().NewConfig(top, target.Shared{Areas: areaTable(), HasAreas: true}).(*fileConfig)
		c.ReadTarget(top.Get("a").Section(), &target.Target{Name: "a", Type: "nef", FEC: true})
		c.ReadTarget(top.Get("b").Section(), &target.Target{Name: "b", Type: "mb-smf"})
		c.ReadTarget(top.Get("c").Section(), &target.Target{Name: "c", Type: "mb-smf"})
		c.ReadTarget(top.Get("d").Section(), &target.Target{Name: "d", Type: "mb-smf"})
	}))

	nef := c.Targets[0]
	check.Equal(t, "the URL", nef.Client.URL.String(), "http://192.0.2.3/root")
	nef.Client.URL = nil
	check.Equal(t, "the NEF", nef, TargetOptions{
		Name:          "a",
		Client:        sbi.Options{Priority: 2},
		AFID:          "msf",
		FEC:           true,
		Exit:          model.Exit{Mapped: true},
		Multicast:     true,
		BySSM:         true,
		Slice:         &Slice{SST: 1, SD: "00000A"},
		FiveQIs:       map[uint8]uint8{128: 65},
		Timeout:       3 * time.Second,
		CheckInterval: 10 * time.Second,
	})

	mbSMF := c.Targets[1]
	check.Equal(t, "the MB-SMF's AF ID", mbSMF.AFID, "")
	check.Equal(t, "its service is multicast", mbSMF.Multicast, false)
	check.Equal(t, "its interface", mbSMF.Exit.Interface, "n6")
	check.Equal(t, "it needs tokens", mbSMF.Client.OAuth2 != nil, true)
	check.Equal(t, "we register", c.Register, true)

	check.Equal(t, "the SCP", c.Targets[2].Client.SCP.String(), "http://192.0.2.40")
	check.Equal(t, "the priority", c.Targets[2].Client.Priority, 0)
	// TS 29.532 clause 5.3.2.2.1: only a session with a TMGI and an ingress of its own can have parts.
	for i, want := range []bool{false, false, true, false} {
		check.Equal(t, "location-dependent: "+c.Targets[i].Name, c.Targets[i].LocationDependent, want)
	}
}
