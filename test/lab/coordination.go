package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/msf-gateway/msf/test/kms"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/pki"
)

// What the lab's second MCPTT server has beside the first, on the same host.
const (
	ControllerSIPPort = 5062
	coordinationPort  = 9872
	controllerHost    = "as2.example.net"
	controllerPSI     = "sip:mbms@police.example.net"
	requesterPSI      = "sip:mbms@mc.example.net"
)

// Coordination is two MCPTT servers over one cell, with keys from a stand-in KMS. The
// controller has a bearer with room for one call of its own, and lends room for one more.
type Coordination struct {
	Controller, Requester *Daemon
	// Each phone is in the group of its name. Police is the controller's, and the others the requester's.
	Fire, Medic, Police *Phone
	KMS                 *kms.Server

	cell *MCPTT
}

// AddCoordination adds them all, to be started after the gateway.
func (l *Lab) AddCoordination() (c *Coordination, err error) {
	c = &Coordination{Fire: &Phone{Name: "fire"}, Medic: &Phone{Name: "medic", Form: "mbs"}, Police: &Phone{Name: "police"}, KMS: kms.New("kms.example.net")}
	if c.cell, err = l.AddMCPTT(c.Fire, c.Medic, c.Police); err != nil {
		return nil, err
	}
	l.MSFC.Set("diameter.peers", fmt.Sprintf("[{host: %s, from: [%s]}, {host: %s, from: [%[2]s]}]", ASHost, l.AS.Addr, controllerHost))
	authority := pki.NewAuthority()
	c.Requester = c.cell.Server
	c.Requester.Set("bearers", "[{name: city, sais: [1], address: 239.1.1.2, bitrate: 96 kbit/s, borrow: true, when_full: duplicate}]")
	c.Requester.Set("coordination", fmt.Sprintf(`{tls: %s, controllers: [{name: police, url: "https://%s"}]}`, authority.Write(l.Dir, ASHost).YAML(), l.AS.At(coordinationPort)))
	if c.Controller, err = l.NewMSFMCX("controller", l.AS, fmt.Sprintf(`
role: server
identity: %s
plmn: 001-01
state: {dir: controller.state}
sip: {listen: ["tcp://%s"], trusted: [%s, %s, %s]}
mb2: {origin_host: %s, origin_realm: %s, connect: ["tcp://%s"]}
media: {address: %s, from: [%[9]s]}
coordination: {listen: "%s", tls: %s, peers: [{name: %s}]}
bearers: [{name: city, sais: [1], address: 239.1.1.1, bitrate: 104 kbit/s, share: 56 kbit/s}]`,
		controllerPSI, l.AS.At(ControllerSIPPort), c.Police.Node.Addr, c.Fire.Node.Addr, c.Medic.Node.Addr, controllerHost, Realm, l.Gateway.At(DiameterPort),
		l.AS.Addr, l.AS.At(coordinationPort), authority.Write(l.Dir, l.AS.Addr.String()).YAML(), ASHost)); err != nil {
		return nil, err
	}
	c.Controller.Admin = netip.AddrPortFrom(c.Controller.Admin.Addr(), c.Controller.Admin.Port()+1)
	c.Controller.Set("admin.listen", fmt.Sprintf("%q", c.Controller.Admin))
	c.Police.Set("sip.proxy", fmt.Sprintf(`"tcp://%s"`, l.AS.At(ControllerSIPPort)))
	return c, errors.Join(c.enrol(c.Requester, requesterPSI, c.Fire, c.Medic), c.enrol(c.Controller, controllerPSI, c.Police))
}

// enrol gives a server its phones, and each of them key material.
func (c *Coordination) enrol(server *Daemon, identity string, phones ...*Phone) error {
	var groups, users []string
	for _, p := range phones {
		id := "sip:" + p.Name + "@mc.example.net"
		group := fmt.Sprintf(`name: %s, id: "sip:%[1]s-group@mc.example.net"`, p.Name)
		groups = append(groups, fmt.Sprintf(`{%s, listen: "%s", unicast_port: %d}`, group, c.voiceOf(p), unicastPort))
		users = append(users, fmt.Sprintf(`{id: %q, public: "sip:%s@ims.example.net", contact: "tcp://%s", media: %s, form: %s, groups: [%[2]s]}`, id, p.Name, p.Node.At(SIPPort), p.Node.Addr, p.Form))
		files, err := c.KMS.Write(c.cell.lab.Dir, p.Name, id)
		if err != nil {
			return err
		}
		p.Set("groups", fmt.Sprintf(`[{%s, listen: "%s", play: "%s"}]`, group, p.Node.At(unicastPort), p.Node.At(speakerPort)))
		p.Set("keys", fmt.Sprintf("{files: %s, server: %q}", files, identity))
	}
	files, err := c.KMS.Write(c.cell.lab.Dir, server.Name, identity)
	if err != nil {
		return err
	}
	server.Set("groups", "["+strings.Join(groups, ", ")+"]")
	server.Set("users", "["+strings.Join(users, ", ")+"]")
	server.Set("keys", fmt.Sprintf("{files: %s, default_musik: true}", files))
	server.Set("media.hold", "2s")
	return nil
}

func (c *Coordination) voiceOf(p *Phone) netip.AddrPort {
	return c.cell.lab.AS.At(voicePort + 2*uint16(p.index))
}

// Say hands a phone's server packet n of the lab's voice, for the phone's group.
func (c *Coordination) Say(p *Phone, n int) error {
	_, err := c.cell.talker.WriteToUDPAddrPort(media.Voice(n), c.voiceOf(p))
	return err
}

// Air puts a payload on a subchannel of the controller's bearer, as neither server would.
func (c *Coordination) Air(ctx context.Context, port uint16, payload []byte) error {
	state, err := Read[ServerState](ctx, c.Controller, "/api/v1/state")
	if err != nil || len(state.Bearers) == 0 {
		return errors.Join(errors.New("the controller has no bearer"), err)
	}
	packet := media.Packet(c.cell.lab.AS.At(port), netip.AddrPortFrom(Announced().Group, port), payload)
	_, err = c.cell.talker.WriteToUDPAddrPort(packet, state.Bearers[0].MB2U)
	return err
}

// Rekey has a server replace its keys.
func (d *Daemon) Rekey(ctx context.Context) error { return d.post(ctx, "/api/v1/rekey", "") }

// Carrier returns the name and TMGI of the one bearer that a group is mapped to, if a user is served by it.
func (s ServerState) Carrier(group string) (name, tmgi string) {
	for _, b := range s.Bearers {
		if b.Calls[group] != 0 && name != "" {
			return "", ""
		} else if b.Calls[group] != 0 {
			name = b.Name
			tmgi = b.TMGI
		}
	}
	for _, u := range s.Users {
		if u.Groups[group] == "bearer" {
			return name, tmgi
		}
	}
	return "", ""
}

// Dealings is part of a server's /api/v1/coordination.
type Dealings struct {
	Lent []struct {
		TMGI                 string
		Bandwidth, Available uint64
		Reservations         []struct {
			ID        string
			Listening int
		}
	}
	Borrowed []struct {
		TMGI string
		Full bool
	}
}

// PhoneKeys is a phone's /api/v1/keys.
type PhoneKeys struct {
	MSCCKs, MuSiKs map[string]string
	Refused        int `json:"refused_messages"`
	Opened         int `json:"opened_packets"`
	Dropped        int `json:"dropped_packets"`
}

// Start starts the controller and its phone, and then the requester and its phones. It
// returns when all listen to a bearer.
func (c *Coordination) Start(ctx context.Context) error {
	if err := startServing(ctx, c.Controller, c.Police); err != nil {
		return err
	}
	return startServing(ctx, c.Requester, c.Fire, c.Medic)
}

func startServing(ctx context.Context, server *Daemon, phones ...*Phone) error {
	err := server.Start(ctx)
	for i := 0; i < len(phones) && err == nil; i++ {
		if err = phones[i].Start(ctx); err == nil {
			_, err = Until(ctx, server, "/api/v1/state", phones[i].Name+" listens", func(s ServerState) bool { return len(s.Users[i].Listening) > 0 })
		}
	}
	return err
}

// Talk starts the voice of a phone's group. The lab stops it at the latest.
func (c *Coordination) Talk(ctx context.Context, p *Phone) *Talker {
	t := StartTalker(ctx, 20*time.Millisecond, func(n int) error { return c.Say(p, n) })
	c.cell.lab.Defer(func() error {
		_, err := t.Stop()
		return err
	})
	return t
}
