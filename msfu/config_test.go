package msfu

import (
	"fmt"
	"testing"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/test/check"
)

func parse(text string) (*Config, error) {
	c := &Config{}
	return c, config.Read("msfu.yaml", []byte(text), c.read)
}

func TestDefaults(t *testing.T) {
	c := check.Must(parse("pfcp: {listen: 127.0.0.2:8805, controllers: 127.0.0.1}\nmb2u: {address: 192.0.2.1}"))
	check.Equal(t, "the engine", c.engine, dataplane.Options{Kind: dataplane.Auto, Ports: [2]uint16{20000, 29999}, PinDir: "/sys/fs/bpf/msfu"})
	check.Equal(t, "the rest", fmt.Sprint(c.sessions.Dir, " ", c.admin.Listen, c.perBearer, c.sessions), "/var/lib/msfu 127.0.0.1:9869 false {[20000 29999] 0 2s /var/lib/msfu}")
}

func TestEveryMistakeIsReported(t *testing.T) {
	_, err := parse("pfcp: {listen: 127.0.0.2:8805, controllers: ['::1']}\nmb2u: {address: 0.0.0.0, ports: 80-90}\nengine: dpdk\nmulticast: {ttl: 0}\npolicing: {burst: 2}")
	check.Contains(t, fmt.Sprint(err), ":1: pfcp.controllers[0]", ":2: mb2u.address", ":2: mb2u.ports", ":3: engine",
		`:4: multicast.ttl: "0" is not a TTL; want 1 to 255, or keep`, ":5: policing.burst")
}

func TestFloatingAddresses(t *testing.T) {
	for mb2u, want := range map[string]string{
		"{address: 192.0.2.1}":                                       "192.0.2.1  []",
		"{address: 192.0.2.1, interface: mb2}":                       "192.0.2.1 mb2 [192.0.2.1]",
		"{interface: mb2, spare_for: [192.0.2.2, '2001:db8::2']}":    "invalid IP mb2 [192.0.2.2 2001:db8::2]",
		"{address: 192.0.2.1, interface: mb2, spare_for: 192.0.2.1}": "is this node's own",
		"{spare_for: 192.0.2.2}":                                     `missing key "interface"`,
		"{interface: mb2}":                                           `missing key "address"`,
		"{interface: mb2, spare_for: []}":                            "mb2u.spare_for",
	} {
		c, err := parse("pfcp: {listen: 127.0.0.2:8805, controllers: 127.0.0.1}\nmb2u: " + mb2u)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprintf("%s %s %s", c.mb2u.own, c.mb2u.on, c.mb2u.canTake)
		}
		check.Contains(t, got, want)
	}
}

func TestAdvertise(t *testing.T) {
	for mb2u, want := range map[string]string{
		"{address: 10.44.1.8, advertise: 198.18.5.8}":                   "advertises 198.18.5.8",
		"{address: 10.44.1.8, advertise: '2001:db8::8'}":                "mb2u.advertise: 2001:db8::8 has another IP version",
		"{address: 10.44.1.8, advertise: 0.0.0.0}":                      "mb2u.advertise: 0.0.0.0 is not the address of one host",
		"{interface: mb2, spare_for: 10.44.1.8, advertise: 198.18.5.8}": "mb2u.advertise: needs mb2u.address",
	} {
		c, err := parse("pfcp: {listen: 127.0.0.2:8805, controllers: 127.0.0.1}\nmb2u: " + mb2u)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint("advertises ", c.mb2u.advertise)
		}
		check.Contains(t, got, want)
	}
}

func TestAStateDirectoryHasOneUser(t *testing.T) {
	dir := t.TempDir()
	first := check.Must(lockState(dir))
	_, err := lockState(dir)
	check.Contains(t, fmt.Sprint(err), "in use by a running msfu")
	c := check.Must(parse("pfcp: {listen: 127.0.0.2:8805, controllers: 127.0.0.1}\nmb2u: {address: 192.0.2.1}\nxdp: {pin_dir: " + dir + "/pins}\nstate: {dir: " + dir + "}"))
	check.Contains(t, fmt.Sprint(Unload(c)), "in use by a running msfu")
	check.OK(t, first.Close())
	check.OK(t, check.Must(lockState(dir)).Close())
}
