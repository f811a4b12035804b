package core

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"sync"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/outbox"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/target/targettest"
	"github.com/msf-gateway/msf/msfc/internal/tmgi"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/openapi"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

const as model.Owner = "as"

var (
	judge openapi.Judge
	plmn  = check.Must(tmgimap.ParsePLMN("001-01"))
	voice = model.QoS{QCI: 65, Guaranteed: 64000, Maximum: 128000, ARP: model.ARP{Level: 5, MayPreempt: true, Protected: true}}
	none  tmgimap.TMGI
)

// table gives SAIs 1 to 9 the TAC of their number. 8 and 9 have a frequency selection
// area, and 10 is two NR cells.
func table() area.Table {
	rows := []area.Row{{SAI: 10, NRCells: []area.NRCell{{TAI: area.TAI{PLMN: plmn, TAC: 0xA}, ID: 0xB}, {TAI: area.TAI{PLMN: plmn, TAC: 0xA}, ID: 0xFFFFFFFFF}}}}
	for sai := range uint16(9) {
		row := area.Row{SAI: sai + 1, TAIs: []area.TAI{{PLMN: plmn, TAC: uint32(sai + 1)}}}
		if row.SAI >= 8 {
			row.FSAs = []uint32{0xF00 + uint32(row.SAI)}
		}
		rows = append(rows, row)
	}
	return area.NewTable(rows)
}

// rig is the real rules and store, with cores on loopback and a user plane that is a map.
type rig struct {
	*testing.T
	*bearer.Service
	*outbox.Outbox
	*standin.Core
	cores   *Cores
	options Options
	source  string
	direct  bool
	dir     string
	halt    func()

	userPlane targettest.UserPlane

	mu       sync.Mutex
	requests []string
	// unjudged skips the validation and the record of requests, for speed.
	unjudged bool
}

// style is one of the ways to run a core.
type style struct {
	name            string
	nef, issue, ssm bool
}

var (
	issuing    = style{name: "issued TMGIs", issue: true}
	issuingNEF = style{name: "issued TMGIs by NEF", issue: true, nef: true}
	byTMGI     = style{name: "local TMGIs"}
	bySSM      = style{name: "by SSM", ssm: true}
	bySSMNEF   = style{name: "by SSM and NEF", ssm: true, nef: true}
)

func inEach(t *testing.T, o standin.Options, test func(*rig, style), styles ...style) {
	t.Parallel()
	if styles == nil {
		styles = []style{issuing, issuingNEF, byTMGI, bySSM, bySSMNEF}
	}
	for _, s := range styles {
		t.Run(s.name, func(t *testing.T) { test(newRig(t, s, o), s) })
	}
}

func listen(t *testing.T) net.Listener {
	return check.Close(t, check.Must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})))
}

// newRig has one target, and is not running yet.
func newRig(t *testing.T, s style, o standin.Options) *rig {
	t.Parallel()
	if need.HasShared(t, "the OpenAPI files of 3GPP") {
		judge.Load(t)
	}
	r := &rig{T: t, dir: t.TempDir(), halt: func() {}}
	// On an address of its own, the port is still free after a restart.
	self := netip.AddrFrom4([4]byte{127, byte(1 + rand.N(200)), byte(rand.N(256)), byte(1 + rand.N(200))})
	r.options = Options{Endpoint: Endpoint{Listen: netip.AddrPortFrom(self, 0)}, Areas: table(), Environment: target.Environment{Log: check.Log(t)}}
	r.Core = r.addCore("core", s, o)
	if s.issue {
		r.source = "core"
	}
	return r
}

func (r *rig) addCore(name string, s style, o standin.Options, sais ...uint16) *standin.Core {
	o.ForeignTMGIs = o.ForeignTMGIs || !s.issue && !s.ssm
	o.Observe = func(request *http.Request, body []byte) {
		if r.unjudged {
			return
		}
		line := fmt.Sprintf("%s %s %s", request.Method, request.URL.RequestURI(), body)
		if need.HasShared(r, "the OpenAPI files of 3GPP") {
			if err := judge.Check(request, body); err != nil {
				r.Errorf("%s: %v", line, err)
			}
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		r.requests = append(r.requests, line)
	}
	core := standin.NewCore(o)
	options := TargetOptions{
		Name: name, Client: sbi.Options{URL: check.Must(url.Parse(core.Serve(listen(r.T))))}, SAIs: sais,
		BySSM: s.ssm, Multicast: s.ssm, Exit: model.Exit{Mapped: s.ssm}, Timeout: 10 * time.Second, Check: time.Hour,
	}
	if s.nef {
		options.AFID = "msf"
	}
	r.options.Targets = append(r.options.Targets, options)
	r.Cleanup(func() {
		r.halt()
		check.OK(r, core.Close())
		check.Equal(r, "mistakes that the core saw", core.Mistakes(), nil)
	})
	return core
}

func (r *rig) target() *TargetOptions { return &r.options.Targets[0] }

func (r *rig) settings(cores *Cores) bearer.Settings {
	var targets []target.Target
	for _, o := range r.options.Targets {
		t := target.Target{Name: o.Name, SAIs: o.SAIs, Exit: o.Exit, Direct: r.direct}
		describe(o, &t)
		cores.Attach(&t)
		targets = append(targets, t)
	}
	return bearer.Settings{
		Targets: targets, Areas: r.options.Areas, Policies: admission.Policies{as: {}},
		Source: r.source, Local: tmgi.Range{PLMN: plmn, ServiceIDs: [2]uint32{0xA00, 0xFFFFFF}, Lifetime: time.Hour},
	}
}

// start also restarts.
func (r *rig) start() *rig {
	r.halt()
	state := check.Must(store.Open(r.dir))
	r.options.Seed = state.Seed()
	cores := check.Must(Open(r.Context(), r.options))
	if cores.listener != nil {
		r.options.Endpoint.Listen = netip.MustParseAddrPort(cores.listener.Addr().String())
	}
	stored := check.Must(state.Load())
	r.Outbox = outbox.New(state, stored.Notices)
	rules := bearer.New(bearer.Options{Settings: r.settings(cores), State: stored, Outbox: r.Outbox, UserPlane: &r.userPlane, Log: r.options.Log})
	cores.Start(rules.Reports())
	ctx, cancel := context.WithCancel(context.WithoutCancel(r.Context()))
	var running sync.WaitGroup
	running.Go(func() { rules.Run(ctx) })
	r.Service, r.cores, r.halt = rules, cores, sync.OnceFunc(func() {
		cancel()
		running.Wait()
		cores.Close()
		check.OK(r, state.Close())
	})
	return r
}
