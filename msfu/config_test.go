package msfu

import (
	"fmt"
	"strings"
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
	check.Equal(t, "the engine", c.engine, dataplane.Options{Kind: dataplane.Auto, Addr: c.engine.Addr, Ports: [2]uint16{20000, 29999}, PinDir: "/sys/fs/bpf/msfu"})
	check.Equal(t, "the rest", fmt.Sprint(c.stateDir, " ", c.admin, c.perBearer, c.sessions), "/var/lib/msfu 127.0.0.1:9869 false {192.0.2.1 [20000 29999] 0 2s}")
}

func TestEveryMistakeIsReported(t *testing.T) {
	_, err := parse("pfcp: {listen: 127.0.0.2:8805, controllers: ['::1']}\nmb2u: {address: 0.0.0.0, ports: 80-90}\nengine: dpdk\nmulticast: {ttl: 0}\npolicing: {burst: 2}")
	check.Contains(t, fmt.Sprint(err), ":1: pfcp.controllers[0]", ":2: mb2u.address", ":2: mb2u.ports", ":3: engine",
		`:4: multicast.ttl: "0" is not a TTL; want 1 to 255, or keep`, ":5: policing.burst")
}

func TestTheManualHasEveryKey(t *testing.T) {
	_, err := parse(strings.ReplaceAll("{?, state: {?}, admin: {?}, pfcp: {?}, mb2u: {?}, xdp: {?}, multicast: {?}, policing: {?}}", "?", "qqqqqqqq: 1"))
	check.Documented(t, err, 8)
}

func TestEachRunHasALaterStamp(t *testing.T) {
	dir := t.TempDir()
	first := check.Must(openState(dir))
	_, err := openState(dir)
	check.Contains(t, fmt.Sprint(err), "in use by a running msfu")
	check.OK(t, first.close())
	second := check.Must(openState(dir))
	check.OK(t, second.close())
	check.Equal(t, "later", second.started.After(first.started), true)
}
