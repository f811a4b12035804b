package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/test/wire"
)

func TestTheFailoverDemo(t *testing.T) {
	needHosts(t)
	need.Program(t, "etcd")
	msflab(t, nil, "demo", "--scenario", "failover").ends(0, "lost        0 packets", "answered again after", "engine      xdp")
}

func (s *site) standby(leader *lab.Machine) *lab.Machine {
	s.Helper()
	m := s.Controls[(slices.Index(s.Controls, leader)+1)%len(s.Controls)]
	check.Eventually(s, "the standby knows the leader", func() bool {
		_, err := m.Get(s.Context(), "/readyz")
		return strings.Contains(fmt.Sprint(err), leader.Host())
	})
	return m
}

// The old leader is paused, and not killed, so that it can be seen to change nothing afterward.
func TestANewLeaderTakesOverEverything(t *testing.T) {
	s := newSite(t, lab.ClusterOptions{Controls: 2, Users: 1})
	core := check.Must(s.AddCore(standin.Options{Silent: true}))
	s.Set("tmgi.source", "core")
	s.Set("diameter.peers", fmt.Sprintf("[{host: %s, from: [%s]}, {host: %s, from: [%[2]s]}]", as1, s.AS.Addr, as2))
	old := s.start()
	next := s.standby(old)
	toOld := s.raw(old, as2)
	toNext := s.raw(next, as2)
	redirect := toNext.Expect(3006, wire.GAR(as2, oneTMGI))
	check.Equal(t, "Redirect-Host", string(redirect.Get(292)), "aaa://"+old.Host()+":3868;transport=tcp")

	request := toOld.Send(wire.GAR(as2, oneTMGI, oneVoice))
	first := toOld.Next()
	check.Equal(t, "the Origin-State-Id", redirect.Get(278), first.Get(278))
	kept := s.up(1)
	doomed := toOld.Expect(2001, wire.GAR(as2, oneTMGI)).Get(3510, 900)
	check.Must(old.Ctl(t.Context(), "release", fmt.Sprintf("%X", []byte(doomed))))
	check.Equal(t, "the notification that goes unanswered", toOld.Next().Get(3515, 900), doomed)

	check.OK(t, old.Process.Pause())
	stale := toOld.Send(wire.GAR(as2, wire.Own(3512)))
	notification := toNext.Next()
	check.Equal(t, "the new leader's notification", notification.Get(3515, 900), doomed)
	toNext.Send(notification.Answer(as2, 2001))
	check.OK(t, next.Await(t.Context(), "/readyz"))
	check.OK(t, old.Process.Resume())
	answer := toOld.Next()
	for answer.HopByHop != stale.HopByHop || answer.Flags&wire.Request != 0 {
		answer = toOld.Next()
	}
	check.Equal(t, "the old leader's answer to a release of all", answer.Result()/1000, 3)
	s.standby(next)

	request.Flags |= wire.Retransmitted
	again := toNext.Expect(2001, request)
	for _, path := range [][]uint32{{932}, {3510, 900}, {3505, 900}, {3505, 920}, {3505, 3500}, {3505, 3501}} {
		check.Equal(t, fmt.Sprint("in the answer to a retransmission, AVP ", path), again.Get(path...), first.Get(path...))
		check.Equal(t, fmt.Sprint("there is an AVP ", path), len(first.Get(path...)) > 0, true)
	}
	s.holds(2)
	s.carries(kept.Address)
	check.Eventually(t, "the core reports to the new leader", func() bool {
		return !slices.ContainsFunc(core.Sessions(), func(session standin.Session) bool {
			return !strings.Contains(session.Subscription.URI, next.Node.Addr.String())
		})
	})
	sessions := core.Sessions()
	check.Equal(t, "sessions, and creates", [2]int{len(sessions), sessions[len(sessions)-1].Ref}, [2]int{2, 2})
	check.OK(t, core.Report(t.Context(), sessions[1], "STARTED"))
	check.Equal(t, "the event", s.event(), mb2.BearerEvent{TMGI: kept.TMGI, Flow: *kept.Flow, Event: mb2.EventActivated})
	check.Equal(t, "what the core found wrong", core.Mistakes(), nil)
}

func TestFreeDiameterFollowsARedirect(t *testing.T) {
	s := newSite(t, lab.ClusterOptions{Controls: 2, Users: 1})
	dir := t.TempDir()
	s.Set("diameter.peers", fmt.Sprintf("[{host: %s, from: [%s], agent: true}, {host: %s, via: [%[1]s], media_from: [%[2]s]}]", dra, s.AS.Addr, as2))
	leader := check.Must(s.Start(t.Context()))
	standby := s.standby(leader)
	files := pki.NewAuthority().Write(dir, dra)
	check.OK(t, os.WriteFile(filepath.Join(dir, "acl.conf"), []byte("ALLOW_IPSEC *.example.net\n"), 0o600))
	config := fmt.Appendf(nil, `
		Identity = %q; Realm = %q; Port = 3868; SecPort = 0; No_SCTP; No_IPv6; ListenOn = %q; TcTimer = 2;
		TLS_Cred = %q, %q; TLS_CA = %q; TLS_DH_Bits = 1024;
		LoadExtension = "acl_wl.fdx" : %q; LoadExtension = "rt_redirect.fdx";`,
		dra, lab.Realm, s.AS.Addr, files.Cert, files.Key, files.CA, filepath.Join(dir, "acl.conf"))
	for _, m := range s.Controls {
		config = fmt.Appendf(config, "\nConnectPeer = %q { ConnectTo = %q; No_TLS; };", m.Host(), m.Node.Addr)
	}
	cmd := exec.Command(need.Program(t, "freeDiameterd"), "--config", writeFile(t, "dra.conf", config)) //nolint:noctx // The lab ends it.
	cmd.Stdout, cmd.Stderr = t.Output(), t.Output()
	s.Defer(check.Must(s.AS.Start(cmd)).Stop)
	metric := func(m *lab.Machine, series string) int { return int(check.Must(m.Metrics(t.Context()))[series]) }
	for _, m := range s.Controls {
		check.Eventually(t, "the agent is connected", func() bool { return metric(m, `msfc_peer_connected{peer="dra.example.net"}`) == 1 })
	}
	conn := check.Must(s.AS.Dial(t.Context(), "tcp", s.AS.At(lab.DiameterPort).String()))
	as := check.Close(t, check.Must(mb2.NewClient(t.Context(), conn, mb2.ClientOptions{Host: as2, Realm: lab.Realm, DestinationHost: standby.Host()})))
	b, err := as.Activate(t.Context(), lab.VoiceBearer(1))
	check.OK(t, err)
	check.Equal(t, "redirects", metric(standby, `msfc_mb2_requests_total{code="3006"}`), 1)
	s.carries(b.Address)
}

func TestTheStateMovesWhileMediaRuns(t *testing.T) {
	s := newSite(t, lab.ClusterOptions{Controls: 1, Users: 1})
	m := s.Controls[0]
	backup := filepath.Join(t.TempDir(), "backup")
	counter := func() uint32 { return *check.Must(s.as.Do(t.Context(), mb2.Request{})).RestartCounter }
	says := func(words string, args ...string) {
		t.Helper()
		output, _ := s.run(m, s.Binaries.MSFC, args...) // The words tell.
		check.Contains(t, output, words)
	}
	m.Set("state.etcd", "null")
	s.start()
	b := s.up(1)
	before := counter()
	check.OK(t, m.Stop())

	m.Set("state.etcd", s.Etcd.YAML())
	says("run msfc migrate")
	says("moved 1 TMGIs and 1 bearers", "migrate")
	says("moved already", "migrate")
	s.start()
	check.Equal(t, "the counter in etcd", counter(), before)
	s.up(1)
	check.Must(m.Ctl(t.Context(), "backup", backup))
	later := s.up(1)
	check.OK(t, m.Stop())

	m.Set("state.etcd", "null")
	says("the state has moved")
	says("give --replace", "restore", backup)
	says("restored 2 TMGIs and 2 bearers", "restore", "--replace", backup)
	s.start()
	check.Equal(t, "the counter after the restore", counter(), before)
	s.holds(2)
	s.carries(b.Address)
	check.Equal(t, "a TMGI from after the backup is not given out again", s.up(1).TMGI != later.TMGI, true)
}
