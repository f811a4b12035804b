package e2e

import (
	"fmt"
	"net/netip"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
)

// acceptsLocalTMGIs makes a stand-in core take sessions for TMGIs that it has not issued itself.
var acceptsLocalTMGIs = standin.Options{Quirks: standin.Quirks{ForeignTMGIs: true}}

// useOnlyCore makes a stand-in core the only target. keys is the YAML of the target, less its name and URL.
func (r *rig) useOnlyCore(options standin.Options, keys string) *lab.FiveG {
	r.Helper()
	core, err := r.AddFiveG(options)
	check.OK(r, err)
	r.setList("targets", fmt.Sprintf("{name: core, url: %q, %s}", core.URL, keys))
	r.Cleanup(func() { check.Equal(r, "mistakes that the core saw", core.Mistakes(), nil) })
	return core
}

// mbSMFTarget returns the target "core", in YAML.
func mbSMFTarget(core *lab.FiveG) string {
	return fmt.Sprintf("{name: core, type: mb-smf, url: %q}", core.URL)
}

// newBareMBMSGW starts a stand-in MBMS-GW that has no eNB behind it.
func (r *rig) newBareMBMSGW(host lab.Node) *standin.MBMSGW {
	gateway, err := standin.NewMBMSGW("gw.example.net", host.Host, host.At(lab.DiameterPort), netip.AddrPort{})
	check.OK(r, err)
	return check.Close(r, gateway)
}

// bareMBMSGWTarget returns the target "lte", in YAML. moreKeys starts with a comma, unless it is empty.
func bareMBMSGWTarget(gateway *standin.MBMSGW, moreKeys string) string {
	const target = `{name: lte, type: mbms-gw, address: "tcp://%s", host: gw.example.net, mmes: 192.0.2.9%s}`
	return fmt.Sprintf(target, gateway.Addr, moreKeys)
}
