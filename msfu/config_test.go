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
	check.Equal(t, "the engine", c.engine, dataplane.Options{Kind: dataplane.Auto, Addr: c.engine.Addr, Bearers: 10000, PinDir: "/sys/fs/bpf/msfu"})
	check.Equal(t, "the rest", fmt.Sprint(c.stateDir, " ", c.admin, c.ports), "/var/lib/msfu 127.0.0.1:9869 [20000 29999]")
}

func TestEveryMistakeIsReported(t *testing.T) {
	_, err := parse("pfcp: {listen: 127.0.0.2:8805, controllers: ['::1']}\nmb2u: {address: 0.0.0.0, ports: 80-90}\nengine: dpdk")
	check.Contains(t, fmt.Sprint(err), ":1: pfcp.controllers[0]", ":2: mb2u.address", ":2: mb2u.ports", ":3: engine")
}

func TestTheManualHasEveryKey(t *testing.T) {
	_, err := parse(strings.ReplaceAll("{?, state: {?}, admin: {?}, pfcp: {?}, mb2u: {?}, xdp: {?}}", "?", "qqqqqqqq: 1"))
	check.Documented(t, err, 6)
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
