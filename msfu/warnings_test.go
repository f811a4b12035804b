package msfu

import (
	"fmt"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func TestWarnings(t *testing.T) {
	const valid = `pfcp: {listen: 192.0.2.1:8805, controllers: 192.0.2.2}
mb2u: {address: 192.0.2.1}
xdp: {interfaces: n6}`
	check.Equal(t, "warnings", check.Must(parse(valid)).Warnings(), nil)

	tests := []struct{ old, new, want string }{
		{"192.0.2.1:", "127.0.0.1:", "1: pfcp.controllers: cannot reach"},
		{"192.0.2.1}", "127.0.0.1}", "2: mb2u.address: is a loopback"},
		{"192.0.2.1}", "192.0.2.1, ports: 8000-9000}", "2: mb2u.ports: includes 8805"},
		{"192.0.2.1}", "192.0.2.1, ports: 20000}", "2: mb2u.ports: is one port"},
		{"192.0.2.1}", "192.0.2.1, address6: '::1'}", "2: mb2u.address6: is a loopback"},
		{"n6}", "n6}\nengine: socket", "3: xdp.interfaces: has no effect"},
	}
	for _, c := range tests {
		text := strings.Replace(valid, c.old, c.new, 1)
		warnings := check.Must(parse(text)).Warnings()
		check.Contains(t, fmt.Sprint(len(warnings), warnings), "1 [msfu.yaml:"+c.want)
	}
}
