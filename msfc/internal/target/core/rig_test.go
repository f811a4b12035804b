package core

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"sync"
	"testing"
	"testing/synctest"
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
	// openAPI validates each request by 3GPP's files, which it loads only once.
	openAPI openapi.Validator
	plmn    = check.Must(tmgimap.ParsePLMN("001-01"))
	voice   = model.QoS{
		QCI:        65,
		Guaranteed: 64000,
		Maximum:    128000,
		ARP:        model.ARP{Level: 5, MayPreempt: true, Protected: true},
	}
	// newTMGI is what an activation names if it is to be given a TMGI.
	newTMGI tmgimap.TMGI
)

// areaTable gives SAIs 1 to 9 the TAC of their number. 8 and 9 have a frequency selection
// area, and 10 is two NR cells.
func areaTable() area.Table {
	cellsTAI := area.TAI{PLMN: plmn, TAC: 0xA}
	rows := []area.Row{{SAI: 10, NRCells: []area.NRCell{{TAI: cellsTAI, ID: 0xB}, {TAI: cellsTAI, ID: 0xFFFFFFFFF}}}}
	for sai := uint16(1); sai <= 9; sai++ {
		row := area.Row{SAI: sai, TAIs: []area.TAI{{PLMN: plmn, TAC: uint32(sai)}}}
		if sai >= 8 {
			row.FSAs = []uint32{0xF00 + uint32(sai)}
		}
		rows = append(rows, row)
	}
	return area.NewTable(rows)
}

// rig is the real rules and store, with stand-in cores and a user plane that is a map.
type rig struct {
	*testing.T
	*bearer.Service
	*outbox.Outbox
	*standin.Core
	driver  *Driver
	options Options
	// source is tmgi.source.
	source string
	direct bool
	// upfs is how many MB-UPFs the first core has.
	upfs      int
	stateDir  string
	stop      func()
	userPlane targettest.UserPlane
	// validates says that requests are checked by the OpenAPI files.
	validates bool
	// unobserved skips the validation and the record of requests, for speed.
	unobserved bool
	// unstored discards what the rules commit, for speed. It is for a test that never restarts the rig.
	unstored bool

	mu       sync.Mutex
	requests []string
}

// mode is one of the ways to use a core.
type mode struct {
	name            string
	nef, issue, ssm bool
}

var (
	issuing    = mode{name: "issued TMGIs", issue: true}
	issuingNEF = mode{name: "issued TMGIs by NEF", issue: true, nef: true}
	byTMGI     = mode{name: "local TMGIs"}
	bySSM      = mode{name: "by SSM", ssm: true}
	bySSMNEF   = mode{name: "by SSM and NEF", ssm: true, nef: true}
)

// underSynctest runs a test in parallel with the others, under synctest.
func underSynctest(t *testing.T, test func(*testing.T)) {
	t.Parallel()
	synctest.Test(t, test)
}

// inEachMode runs a test with a new rig for each of the given modes, or for all.
func inEachMode(t *testing.T, options standin.Options, test func(*rig, mode), modes ...mode) {
	t.Parallel()
	if modes == nil {
		modes = []mode{issuing, issuingNEF, byTMGI, bySSM, bySSMNEF}
	}
	for _, m := range modes {
		t.Run(m.name, func(t *testing.T) {
			underSynctest(t, func(t *testing.T) { test(newRig(t, m, options), m) })
		})
	}
}

// newRig is for a test under synctest. It has one target, and is not running yet.
func newRig(t *testing.T, m mode, options standin.Options) *rig {
	network := newMemoryNetwork()
	return newRigIn(t, target.Environment{Dial: network.dial, Listen: network.listen}, m, options)
}

// newLoopbackRig has real sockets and the real clock, which a test with an NRF needs.
func newLoopbackRig(t *testing.T, m mode, options standin.Options) *rig {
	t.Parallel()
	return newRigIn(t, target.Environment{}, m, options)
}

func newRigIn(t *testing.T, env target.Environment, m mode, options standin.Options) *rig {
	r := &rig{T: t, stateDir: t.TempDir(), stop: func() {}, upfs: 1 + len(options.MoreUPFs)}
	r.validates = need.HasShared(t, "the OpenAPI files of 3GPP")
	if r.validates {
		openAPI.Load(t)
	}

	// On an address of its own, the endpoint's port is still free after a restart.
	self := netip.AddrFrom4([4]byte{127, byte(1 + rand.N(200)), byte(rand.N(256)), byte(1 + rand.N(200))})
	env.Log = check.Log(t)
	r.options = Options{Endpoint: Endpoint{Listen: netip.AddrPortFrom(self, 0)}, Areas: areaTable(), Environment: env}
	r.Core = r.addCore("core", m, options)
	if m.issue {
		r.source = "core"
	}
	return r
}

// listen returns a listener for a core, in the rig's network.
func (r *rig) listen() net.Listener {
	address := netip.MustParseAddrPort("127.0.0.1:0")
	if r.options.Listen != nil {
		return check.Close(r, check.Must(r.options.Listen(address)))
	}
	return check.Close(r, check.Must(net.ListenTCP("tcp", net.TCPAddrFromAddrPort(address))))
}

// newURL has a core serve at one more address.
func (r *rig) newURL(core *standin.Core) *url.URL {
	return check.Must(url.Parse(core.Serve(r.listen())))
}

func (r *rig) addCore(name string, m mode, coreOptions standin.Options, sais ...uint16) *standin.Core {
	if !m.issue && !m.ssm {
		coreOptions.ForeignTMGIs = true
	}
	coreOptions.Observe = r.observe
	coreOptions.Dial = r.options.Dial
	core := standin.NewCore(coreOptions)

	options := TargetOptions{
		Name:              name,
		Client:            sbi.Options{URL: r.newURL(core)},
		SAIs:              sais,
		BySSM:             m.ssm,
		Multicast:         m.ssm,
		Exit:              model.Exit{Mapped: m.ssm},
		LocationDependent: !m.ssm,
		Timeout:           10 * time.Second,
		CheckInterval:     time.Hour,
	}
	if m.nef {
		options.AFID = "msf"
	}
	r.options.Targets = append(r.options.Targets, options)
	r.Cleanup(func() {
		r.stop()
		check.OK(r, core.Close())
		check.Equal(r, "mistakes that the core saw", core.Mistakes(), nil)
	})
	return core
}

// observe validates and records a request to a core.
func (r *rig) observe(request *http.Request, body []byte) {
	if r.unobserved {
		return
	}
	line := fmt.Sprintf("%s %s %s", request.Method, request.URL.RequestURI(), body)
	if r.validates {
		if err := openAPI.Check(request, body); err != nil {
			r.Errorf("%s: %v", line, err)
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.requests = append(r.requests, line)
}

func (r *rig) target() *TargetOptions { return &r.options.Targets[0] }

func (r *rig) settings() bearer.Settings {
	var targets []target.Target
	for _, options := range r.options.Targets {
		t := target.Target{Name: options.Name, SAIs: options.SAIs, Exit: options.Exit, Direct: r.direct}
		describe(options, &t)
		r.driver.Attach(&t)
		targets = append(targets, t)
	}
	return bearer.Settings{
		Targets:  targets,
		Areas:    r.options.Areas,
		Policies: admission.Policies{as: {}},
		Source:   r.source,
		Local:    tmgi.Range{PLMN: plmn, ServiceIDs: [2]uint32{0xA00, 0xFFFFFF}, Lifetime: time.Hour},
	}
}

// start also restarts.
func (r *rig) start() *rig {
	r.stop()
	// Generations come from the clock, which under synctest would stand still during a restart.
	time.Sleep(time.Millisecond)

	state := check.Must(store.Open(r.stateDir))
	r.options.Seed = state.Seed()
	driver := check.Must(Open(r.Context(), r.options))
	r.driver = driver
	if driver.listener != nil {
		r.options.Endpoint.Listen = netip.MustParseAddrPort(driver.listener.Addr().String())
	}
	stored := check.Must(state.Load())
	r.Outbox = outbox.New(state, stored.Notices)
	if r.unstored {
		r.Outbox = outbox.New(discardingStore{}, nil)
	}
	rules := bearer.New(bearer.Options{
		Settings:  r.settings(),
		State:     stored,
		Outbox:    r.Outbox,
		UserPlane: &r.userPlane,
		Log:       r.options.Log,
	})
	r.Service = rules
	driver.Start(rules.Reports())

	ctx, cancel := context.WithCancel(context.WithoutCancel(r.Context()))
	var running sync.WaitGroup
	running.Go(func() { rules.Run(ctx) })
	r.stop = sync.OnceFunc(func() {
		cancel()
		running.Wait()
		driver.Close()
		check.OK(r, state.Close())
	})
	return r
}

type discardingStore struct{}

func (discardingStore) Commit(model.Change) error { return nil }

// openDriver returns the one target of a driver that has no rules, no store and no endpoint.
func openDriver(tb testing.TB, options Options) *Target {
	options.Endpoint.Off = true
	options.Areas = areaTable()
	options.Log = slog.New(slog.DiscardHandler)
	driver := check.Must(Open(tb.Context(), options))
	tb.Cleanup(driver.Close)
	return driver.targets[0]
}
