package msfc

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/test/check"
)

// directFile has one target, whose bearers need neither a user plane nor signalling.
const directFile = minimalFile + "targets: [{name: a, type: tunnel, address: '127.0.0.1:6000', direct: true}]\n"

// leaderRig is a gateway that leads on a state file, and serves nothing.
type leaderRig struct {
	*testing.T
	*gateway
	configPath string
	state      *store.Store
}

// startLeader starts a leader on directFile, with one active bearer.
func startLeader(t *testing.T) *leaderRig {
	dir := t.TempDir()
	l := &leaderRig{T: t, configPath: filepath.Join(dir, "msfc.yaml")}
	check.OK(t, os.WriteFile(l.configPath, []byte(directFile), 0o600))
	c := check.Must(LoadConfig(l.configPath))
	l.gateway = newGateway(c, check.Log(t))

	onAnyPort := daemon.AdminSettings{Listen: netip.MustParseAddrPort("127.0.0.1:0")}
	l.admin = check.Must(daemon.ListenAdmin(onAnyPort))
	check.Close(t, l.admin)
	l.state = check.Must(store.Open(dir))
	check.Close(t, l.state)
	l.newServer(l.state.Epoch())

	parts := check.Must(l.startLeading(t.Context(), l.state))
	t.Cleanup(l.standBy)
	request := bearer.Activation{QoS: model.QoS{QCI: 65}, Area: area.Area{SAIs: []uint16{1}}}
	_, _, err := parts.rules.Activate(t.Context(), "as1.example.net", request)
	check.OK(t, err)
	return l
}

// standBy ends the leadership, if there is one.
func (l *leaderRig) standBy() {
	parts := l.leadership.Load()
	if parts != nil {
		check.OK(l, l.stopLeading(parts))
	}
}

// reloadEdited reloads directFile with one text replaced by another.
func (l *leaderRig) reloadEdited(old, with string) daemon.Report {
	edited := strings.Replace(directFile, old, with, 1)
	check.OK(l, os.WriteFile(l.configPath, []byte(edited), 0o600))
	return l.reload(l.Context())
}

// metrics returns the gateway's metrics in Prometheus's text format.
func (l *leaderRig) metrics() string {
	registry := prometheus.NewRegistry()
	registry.MustRegister(prometheus.CollectorFunc(l.collectMetrics))
	handler := promhttp.HandlerFor(registry, promhttp.HandlerOpts{})

	request := httptest.NewRequestWithContext(l.Context(), http.MethodGet, "/metrics", nil)
	response := httptest.NewRecorder()
	handler.ServeHTTP(response, request)
	return response.Body.String()
}

func TestAReloadCountsTheBearersThatItChanges(t *testing.T) {
	l := startLeader(t)

	report := l.reloadEdited("192.0.2.0/24", "192.0.2.0/25")

	check.Contains(t, strings.Join(report.Applied, "\n"), "running bearers that are changed to match: 1")
}

func TestAReloadThatRemovesTheOnlyTargetEndsItsBearer(t *testing.T) {
	l := startLeader(t)

	report := l.reloadEdited("name: a,", "name: b, sais: 2,")

	check.Contains(t, strings.Join(report.Warnings, "\n"), "some bearers (1) are left without a target")
	check.Equal(t, "the targets that are left", len(l.leadership.Load().rules.Targets()), 1)
	check.Contains(t, l.metrics(), `msfc_bearers{state="active"} 0`, `msfc_bearers_lost_total{cause="target"} 1`)
}

func TestAReloadWarnsOfARemovedPeerThatHoldsTMGIs(t *testing.T) {
	l := startLeader(t)

	report := l.reloadEdited("AS1.example.net", "as2.example.net")

	warnings := strings.Join(report.Warnings, "\n")
	check.Contains(t, warnings, "peer as1.example.net is removed, and still holds TMGIs (1)")
}

func TestARefusedReloadKeepsTheConfiguration(t *testing.T) {
	l := startLeader(t)
	before := l.config.Load()
	const gateway = "type: mbms-gw, address: 'tcp://127.0.0.1', host: gw.example.net, mmes: 198.51.100.5"

	report := l.reloadEdited("type: tunnel, address: '127.0.0.1:6000', direct: true", gateway)

	check.Contains(t, strings.Join(report.Mistakes, "\n"), "target a is running with type tunnel")
	check.Equal(t, "the configuration is the same", l.config.Load() == before, true)
}

func TestANewLeadershipFindsTheBearersOfTheLast(t *testing.T) {
	l := startLeader(t)
	const activeBearer = `msfc_bearers{state="active"} 1`
	check.Contains(t, l.metrics(), "msfc_leader 1", "msfc_terms_total 1", activeBearer)

	l.standBy()
	check.Contains(t, l.metrics(), "msfc_leader 0", "msfc_store_up 1")
	check.Equal(t, "a standby counts bearers", strings.Contains(l.metrics(), "msfc_bearers"), false)

	check.Must(l.startLeading(t.Context(), l.state))
	check.Contains(t, l.metrics(), "msfc_leader 1", "msfc_terms_total 2", activeBearer)
}
