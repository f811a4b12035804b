package lab

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"path/filepath"
	"sync"

	"github.com/msf-gateway/msf/test/media"
)

// The ports of the lab's MCPTT server and phones.
const (
	SIPPort     = 5060
	voicePort   = 7000
	unicastPort = 7100
	speakerPort = 7200
)

// NewMSFMCX adds an msfmcx on a node. config is its YAML, less the key admin.
func (l *Lab) NewMSFMCX(name string, on Node, config string) (*Daemon, error) {
	binary, err := exec.LookPath(filepath.Join(filepath.Dir(l.Binaries.MSFC), "msfmcx"))
	if err != nil {
		return nil, fmt.Errorf("this needs msfmcx beside msfc: %w", err)
	}
	admin := netip.MustParseAddrPort("127.0.0.1:9866")
	if l.Loopback != nil {
		admin = on.At(admin.Port())
	}
	d := l.newDaemonOn(on, name, binary, admin, config)
	d.logCopy = l.MSFC.logCopy
	return d, nil
}

// MCPTT is a server on the AS with one group, fire, on one bearer, city. The gateway
// sends the bearer to site A, which is the cell of the phones.
type MCPTT struct {
	Server *Daemon
	Phones []*Phone

	lab    *Lab
	talker *net.UDPConn
}

// ServerState is part of a server's /api/v1/state.
type ServerState struct {
	Bearers []struct {
		Name, TMGI          string
		MB2U                netip.AddrPort
		SAIs                []uint16
		ROHC, FEC, Doubtful bool
		Calls               map[string]uint16
	}
	// Users are in the order of the phones.
	Users []UserState
}

// UserState is what the server knows of a phone.
type UserState struct {
	Announced, Listening, Suspending []string
	Groups                           map[string]string
	RAT                              string
	Location                         *struct{ SAI uint16 }
}

// AddMCPTT adds a server and its phones. They are started by [MCPTT.Start], after the gateway.
func (l *Lab) AddMCPTT(phones ...*Phone) (*MCPTT, error) {
	m := &MCPTT{Phones: phones, lab: l}
	cell := l.SiteA.At(TunnelPort)
	l.MSFC.Set("targets", fmt.Sprintf(`[{name: cell, type: tunnel, address: "%s", addresses: mapped}]`, cell))
	for i, p := range phones {
		if err := p.build(l, i); err != nil {
			return nil, fmt.Errorf("%s: %w", p.Name, err)
		}
	}

	var err error
	m.Server, err = l.NewMSFMCX("server", l.AS, m.serverConfig())
	if err != nil {
		return nil, err
	}
	m.talker, err = l.AS.ListenUDP(l.AS.At(0))
	if err != nil {
		return nil, err
	}
	l.Defer(m.talker.Close)
	return m, m.openCell()
}

func (m *MCPTT) serverConfig() string {
	var users, phoneAddrs []string
	for _, p := range m.Phones {
		phoneAddrs = append(phoneAddrs, p.Node.Addr.String())
		user := fmt.Sprintf(`{%s, contact: "%s://%s", media: %s, form: %s, groups: [fire]}`,
			p.identityKeys(), p.Transport, p.Node.At(SIPPort), p.Node.Addr, p.Form)
		users = append(users, user)
	}
	as := m.lab.AS
	return fmt.Sprintf(`
role: server
identity: sip:mbms@mc.example.net
plmn: 001-01
sip: {listen: ["tcp://%s", "udp://%s"], trusted: %s}
mb2: {origin_host: %s, origin_realm: %s, connect: ["tcp://%s"]}
media: {address: %s, from: [%s]}
bearers: [{name: city, sais: [1], address: 239.1.1.1}]
groups: [{name: fire, id: "sip:fire@mc.example.net", listen: "%s", unicast_port: %d}]
users: %s`,
		as.At(SIPPort), as.At(SIPPort), yamlList(phoneAddrs),
		ASHost, Realm, m.lab.Gateway.At(DiameterPort),
		as.Addr, as.Addr,
		as.At(voicePort), unicastPort,
		yamlList(users))
}

// openCell sends whatever comes to site A over the air.
func (m *MCPTT) openCell() error {
	cell, err := m.lab.SiteA.ListenUDP(m.lab.SiteA.At(TunnelPort))
	if err != nil {
		return err
	}
	var relaying sync.WaitGroup
	relaying.Go(func() {
		buffer := make([]byte, 1<<16)
		for {
			n, err := cell.Read(buffer)
			if err != nil {
				return
			}
			for _, p := range m.Phones {
				p.transmit(cell, buffer[:n])
			}
		}
	})
	m.lab.Defer(func() error {
		defer relaying.Wait()
		return cell.Close()
	})
	return nil
}

// Start starts the server and the phones, and waits until each listens to the bearer.
func (m *MCPTT) Start(ctx context.Context) error {
	if err := m.Server.Start(ctx); err != nil {
		return err
	}
	for _, phone := range m.Phones {
		if err := phone.Start(ctx); err != nil {
			return err
		}
	}
	return m.AwaitAll(ctx, "listens to the bearer", func(u UserState) bool { return len(u.Listening) == 1 })
}

// State reads the server's state.
func (m *MCPTT) State(ctx context.Context) (ServerState, error) {
	return Read[ServerState](ctx, m.Server, "/api/v1/state")
}

// Await waits until the server's state is as wanted.
func (m *MCPTT) Await(ctx context.Context, what string, holds func(ServerState) bool) error {
	_, err := Until(ctx, m.Server, "/api/v1/state", what, holds)
	return err
}

// AwaitAll waits until what the server knows of each phone is as wanted.
func (m *MCPTT) AwaitAll(ctx context.Context, what string, holds func(UserState) bool) error {
	for i, phone := range m.Phones {
		holdsForPhone := func(state ServerState) bool { return holds(state.Users[i]) }
		if err := m.Await(ctx, phone.Name+" "+what, holdsForPhone); err != nil {
			return err
		}
	}
	return nil
}

// AwaitPath waits until the server sends the group to a phone by "bearer" or by "unicast".
func (m *MCPTT) AwaitPath(ctx context.Context, p *Phone, path string) error {
	return m.Await(ctx, p.Name+" is served by "+path, func(state ServerState) bool {
		return state.Users[p.index].Groups["fire"] == path
	})
}

// Say hands the server packet n of the lab's voice.
func (m *MCPTT) Say(n int) error {
	_, err := m.talker.WriteToUDPAddrPort(media.Voice(n), m.lab.AS.At(voicePort))
	return err
}

// Page has the server send Application Paging for the group.
func (m *MCPTT) Page(ctx context.Context) error {
	return m.Server.post(ctx, "/api/v1/page?group=fire", "")
}

// AnnounceOnBearer has the server announce the bearer on that bearer.
func (m *MCPTT) AnnounceOnBearer(ctx context.Context) error {
	return m.Server.post(ctx, "/api/v1/announce?bearer=city", "")
}
