package apiserver

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/internal/trace"
	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/outbox"
	"github.com/msf-gateway/msf/msfc/internal/record"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/tmgi"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	as1 = "as1.example.net"
	as2 = "as2.example.net"

	// The token of each user is their name and the suffix.
	reader        = "watcher"
	administrator = "chief"
	tokenSuffix   = "-0123456789abcdefghij"
)

// rig is the API on loopback, over the real bearer service. SAI 1 is served by the targets upf and lte, SAI
// 2 by upf and n6mb, and SAI 3 by lte alone. Each response is validated against openapi.yaml.
type rig struct {
	testing.TB
	*fakes
	service  *bearer.Service
	health   *health.Monitor
	outbox   *outbox.Outbox
	events   *Events
	alarms   *alarm.Manager
	records  *record.Recorder
	admin    *daemon.Admin
	log      *slog.Logger
	logged   lockedBuffer
	contract *contract
	client   *http.Client
	url      string
	token    string
	report   daemon.Report
}

type lockedBuffer struct {
	sync.Mutex
	bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	return b.Buffer.Write(p)
}

func (b *lockedBuffer) String() string {
	b.Lock()
	defer b.Unlock()
	return b.Buffer.String()
}

func newFakes() *fakes {
	return &fakes{
		packets: map[model.ID]uint64{},
		node: userplane.NodeStatus{
			Name:        node,
			UserPlaneID: nodeID,
			State:       health.NodeUp,
			Addr:        netip.MustParseAddr("192.0.2.1"),
			Engine:      "xdp",
		},
		peers: []api.Peer{
			{Host: as2, Kind: "server", State: api.ViaAgent, Via: []string{"dra.example.net"}},
			{
				Host:      as1,
				Kind:      "server",
				State:     api.Connected,
				Address:   "192.0.2.10:40000",
				Realm:     "example.net",
				LastHeard: time.Now(),
			},
		},
	}
}

// newRig starts the API. Without users, it needs no token.
func newRig(tb testing.TB, users ...string) *rig {
	surroundings := newFakes()
	r := &rig{
		TB:       tb,
		fakes:    surroundings,
		events:   NewEvents(),
		contract: newContract(tb),
		client:   &http.Client{Transport: &http.Transport{}},
	}
	errorsOnly := slog.NewTextHandler(&r.logged, &slog.HandlerOptions{Level: slog.LevelError})
	r.log = r.events.Logger(slog.New(errorsOnly))
	r.alarms = alarm.NewManager(r.log)
	r.startRecords()

	plmn := check.Must(tmgimap.ParsePLMN("001-01"))
	r.outbox = outbox.New(surroundings, nil)
	r.health = health.New(health.Listeners{LegChanged: r.events.ObserveLeg})
	r.service = bearer.New(bearer.Options{
		Settings:  bearerSettings(plmn, surroundings),
		Outbox:    r.outbox,
		UserPlane: surroundings,
		Observer: func(transition bearer.Transition) {
			r.records.Observe(transition)
			r.events.Observe(transition)
			r.health.Observe(transition)
		},
		Published: r.health.TMGIChanged,
		Log:       r.log,
	})
	r.health.Attach(r.service, surroundings)
	surroundings.evidenceChanged = func() {
		for snapshot := range r.service.Snapshots() {
			r.health.TMGIChanged(snapshot.TMGI)
		}
	}
	ctx := tb.Context()
	var running sync.WaitGroup
	running.Go(func() { r.health.Run(ctx) })
	running.Go(func() { r.service.Run(ctx) })
	running.Go(func() { r.alarms.Run(ctx) })
	tb.Cleanup(running.Wait)

	r.admin = check.Must(daemon.ListenAdmin(r.settings(users...)))
	check.Close(tb, r.admin)
	r.url = "http://" + r.admin.Addr().String()
	reload := func(context.Context) daemon.Report { return readLocked(surroundings, &r.report) }
	status := func() api.Status {
		s := api.Status{
			Host:    "msfc.example.net",
			Version: "v1",
			PLMN:    plmn,
			Started: time.Now(),
			Role:    api.Leader,
			Ready:   true,
		}
		if readLocked(surroundings, &surroundings.standby) {
			s.Role = api.Standby
			s.Leader = "msfc-b.example.net"
			s.Ready = false
			s.Why = "standing by"
		}
		return s
	}
	Register(Options{
		Records:  r.records,
		Alarms:   r.alarms.List,
		Admin:    r.admin,
		Events:   r.events,
		Log:      r.log,
		Term:     r.term,
		Reload:   reload,
		Status:   status,
		LogLevel: daemon.NewLogLevel(slog.LevelError),
		Traces:   Traces{Tracer: new(trace.Tracer)},
	})
	r.admin.Serve(r.log, func() error { return nil })
	return r
}

func (r *rig) startRecords() {
	limits := record.Limits{Keep: 48 * time.Hour, MaxBytes: 1 << 30}
	r.records = record.New(record.Options{
		Dir: r.TempDir(), Limits: limits, Member: "msfc.example.net", Alarms: r.alarms, Log: r.log,
	})
	r.Cleanup(r.records.Start(nil))
	r.records.Lead(func(func(model.Bearer) bool) {})
}

func bearerSettings(plmn tmgimap.PLMN, surroundings *fakes) bearer.Settings {
	senders := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("2001:db8::/64")}
	tunnel := model.Exit{Tunnel: netip.MustParseAddrPort("198.51.100.2:6000")}
	return bearer.Settings{
		Local:    tmgi.Range{PLMN: plmn, ServiceIDs: [2]uint32{0x100, 0xFFFFFF}, Lifetime: time.Hour},
		Policies: admission.Policies{as1: {Senders: senders}, as2: {Senders: senders}},
		Targets: []target.Target{
			{
				Name:    "lte",
				Radio:   area.LTE,
				SAIs:    []uint16{1, 3},
				Type:    "mbms-gw",
				Address: "tcp://198.51.100.4:3868",
				Timeout: check.Timeout,
				Network: &network{fakes: surroundings},

				LocalUserPlane: true,
			},
			{
				Name:    "upf",
				Type:    "tunnel",
				Address: "198.51.100.2:6000",
				Radio:   area.NR,
				SAIs:    []uint16{1, 2},
				Exit:    tunnel,
			},
			{
				Name:    "n6mb",
				Type:    "multicast",
				Address: "n6",
				Radio:   area.NR,
				SAIs:    []uint16{2},
				Exit:    model.Exit{Interface: "n6", Mapped: true},
			},
		},
	}
}

func (r *rig) settings(users ...string) (s daemon.AdminSettings) {
	dir := r.TempDir()
	text := "listen: 127.0.0.1:1\n"
	if len(users) > 0 {
		text += "users:\n"
	}
	for _, name := range users {
		check.OK(r, os.WriteFile(filepath.Join(dir, name), []byte(name+tokenSuffix), 0o600))
		role := "read"
		if name == administrator {
			role = "admin"
		}
		text += fmt.Sprintf("- {name: %s, role: %s, token_file: %[1]s}\n", name, role)
	}
	read := func(top *config.Section) { s = daemon.ReadAdmin(top, "127.0.0.1:1") }
	check.OK(r, config.Read(filepath.Join(dir, "admin.yaml"), []byte(text), read))
	s.Listen = netip.AddrPortFrom(s.Listen.Addr(), 0)
	return s
}

func (r *rig) term() *Term {
	if readLocked(r.fakes, &r.standby) {
		return nil
	}
	return &Term{
		Rules:      r.service,
		Health:     r.health,
		UserPlanes: r.fakes,
		Capture:    r.Capture,
		Peers:      r.Peers,
		Confirm:    func(context.Context) error { return readLocked(r.fakes, &r.leaderErr) },
		Realm:      func(model.Owner) string { return "" },
		Backup: func(w io.Writer) error {
			_, _ = w.Write(bytes.Repeat([]byte("state"), 50_000))
			return readLocked(r.fakes, &r.storeErr)
		},
	}
}

func voice(sais ...uint16) bearer.Activation {
	return bearer.Activation{
		QoS:  model.QoS{QCI: 65, Guaranteed: 64000, Maximum: 64000, ARP: model.ARP{Level: 5}},
		Area: area.Area{SAIs: sais},
	}
}

func (r *rig) activate(owner model.Owner, a bearer.Activation) model.Bearer {
	r.Helper()
	b, _, err := r.service.Activate(r.Context(), owner, a)
	check.OK(r, err)
	return b
}

func (r *rig) request(method, path string) *http.Request {
	request := check.Must(http.NewRequestWithContext(r.Context(), method, r.url+api.Root+path, nil))
	if r.token != "" {
		request.Header.Set("Authorization", "Bearer "+r.token+tokenSuffix)
	}
	return request
}

// call sends a request, checks the status of the response, and returns its body.
func (r *rig) call(status int, method, path string) string {
	r.Helper()
	request := r.request(method, path)
	response, err := r.client.Do(request)
	check.OK(r, err)
	defer response.Body.Close()
	body := check.Must(io.ReadAll(response.Body))
	if response.StatusCode != status {
		r.Fatalf("%s %s: status %d, want %d: %s", method, path, response.StatusCode, status, body)
	}
	r.contract.check(request, response, body)
	return string(body)
}

func fetch[T any](r *rig, path string) (v T) {
	r.Helper()
	body := r.call(http.StatusOK, http.MethodGet, path)
	check.OK(r, json.Unmarshal([]byte(body), &v))
	return v
}

// bearerKeys lists the bearers that a query finds, as service ID and flow.
func (r *rig) bearerKeys(query string) (keys string) {
	r.Helper()
	for _, b := range fetch[api.Bearers](r, "/bearers?"+query).Items {
		keys += fmt.Sprintf("%X/%d ", b.TMGI.ServiceID(), b.Flow)
	}
	return keys
}
