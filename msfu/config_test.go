package msfu

import (
	"fmt"
	"testing"
	"time"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfu/internal/sessions"
	"github.com/msf-gateway/msf/test/check"
)

func parse(text string) (*Config, error) {
	c := &Config{}
	return c, config.Read("msfu.yaml", []byte(text), c.read)
}

// pfcpSection is a first line for files whose other keys are tested.
const pfcpSection = "pfcp: {listen: 127.0.0.2:8805, controllers: 127.0.0.1}\n"

func TestDefaults(t *testing.T) {
	c := check.Must(parse(pfcpSection + "mb2u: {address: 192.0.2.1}"))

	ports := [2]uint16{20000, 29999}
	engine := dataplane.Options{Kind: dataplane.Auto, Ports: ports, PinDir: "/sys/fs/bpf/msfu"}
	check.Equal(t, "engine", c.engine, engine)
	check.Equal(t, "sessions", c.sessions, sessions.Options{Ports: ports, Burst: 2 * time.Second, Dir: "/var/lib/msfu"})
	check.Equal(t, "admin.listen", c.admin.Listen.String(), "127.0.0.1:9869")
	check.Equal(t, "admin.bearer_metrics", c.bearerMetrics, false)
}

func TestEveryMistakeIsReported(t *testing.T) {
	_, err := parse(`pfcp: {listen: 127.0.0.2:8805, controllers: ['::1']}
mb2u: {address: 0.0.0.0, ports: 80-90}
engine: dpdk
multicast: {ttl: 0}
policing: {burst: 2}`)
	check.Contains(t, fmt.Sprint(err), ":1: pfcp.controllers[0]", ":2: mb2u.address", ":2: mb2u.ports", ":3: engine",
		`:4: multicast.ttl: "0" is not a TTL; want 1 to 255, or keep`, ":5: policing.burst")
}

func TestFloatingAddresses(t *testing.T) {
	tests := map[string]string{
		"{address: 192.0.2.1}":                                       "192.0.2.1  []",
		"{address: 192.0.2.1, interface: mb2}":                       "192.0.2.1 mb2 [192.0.2.1]",
		"{interface: mb2, spare_for: [192.0.2.2, '2001:db8::2']}":    "invalid IP mb2 [192.0.2.2 2001:db8::2]",
		"{address: 192.0.2.1, interface: mb2, spare_for: 192.0.2.1}": "is this node's own",
		"{spare_for: 192.0.2.2}":                                     `missing key "interface"`,
		"{interface: mb2}":                                           `missing key "address"`,
		"{interface: mb2, spare_for: []}":                            "mb2u.spare_for",
	}
	for mb2u, want := range tests {
		c, err := parse(pfcpSection + "mb2u: " + mb2u)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprintf("%s %s %s", c.mb2u.own, c.mb2u.floatsOn, c.mb2u.canTake())
		}
		check.Contains(t, got, want)
	}
}

func TestAdvertise(t *testing.T) {
	tests := []struct{ mb2u, want string }{
		{"{address: 10.44.1.8, advertise: 198.18.5.8}", "advertises 198.18.5.8"},
		{"{address: 10.44.1.8, advertise: '2001:db8::8'}", "mb2u.advertise: 2001:db8::8 has another IP version"},
		{"{address: 10.44.1.8, advertise: 0.0.0.0}", "mb2u.advertise: 0.0.0.0 is not the address of one host"},
		{"{interface: mb2, spare_for: 10.44.1.8, advertise: 198.18.5.8}", "mb2u.advertise: needs mb2u.address"},
	}
	for _, test := range tests {
		c, err := parse(pfcpSection + "mb2u: " + test.mb2u)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint("advertises ", c.mb2u.advertise)
		}
		check.Contains(t, got, test.want)
	}
}

func TestAddress6(t *testing.T) {
	tests := []struct{ mb2u, want string }{
		{"{address: 192.0.2.1, address6: 2001:db8::1}", "2001:db8::1 []"},
		{"{address: 192.0.2.1, address6: 2001:db8::1, interface: mb2}", "2001:db8::1 [192.0.2.1 2001:db8::1]"},
		{"{address: 192.0.2.1, address6: 192.0.2.2}", "mb2u.address6: 192.0.2.2 is not an IPv6 address"},
		{"{address: 192.0.2.1, address6: '::ffff:192.0.2.2'}", "mb2u.address6: "},
		{"{address: 192.0.2.1, address6: fe80::1}", "mb2u.address6: fe80::1 is link-local"},
		{"{address: 2001:db8::2, address6: 2001:db8::1}", "mb2u.address6: needs an IPv4 mb2u.address"},
		{"{interface: mb2, spare_for: 192.0.2.1, address6: 2001:db8::1}", "mb2u.address6: needs mb2u.address"},
		{"{address: 192.0.2.1, address6: 2001:db8::1, interface: mb2, spare_for: 2001:db8::1}", "own mb2u.address6"},
	}
	for _, test := range tests {
		c, err := parse(pfcpSection + "mb2u: " + test.mb2u)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprintf("%s %s", c.mb2u.own6, c.mb2u.canTake())
		}
		check.Contains(t, got, test.want)
	}
}

func TestAStateDirectoryHasOneUser(t *testing.T) {
	dir := t.TempDir()
	first := check.Must(lockStateDir(dir))

	_, err := lockStateDir(dir)
	check.Contains(t, fmt.Sprint(err), "in use by a running msfu")
	rest := fmt.Sprintf("mb2u: {address: 192.0.2.1}\nxdp: {pin_dir: %s/pins}\nstate: {dir: %s}", dir, dir)
	c := check.Must(parse(pfcpSection + rest))
	check.Contains(t, fmt.Sprint(Unload(c)), "in use by a running msfu")

	check.OK(t, first.Close())
	second := check.Must(lockStateDir(dir))
	check.OK(t, second.Close())
}
