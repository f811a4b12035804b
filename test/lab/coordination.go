package lab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"time"

	"github.com/msf-gateway/msf/test/kms"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/pki"
)

// The ports and identities that set the lab's two MCPTT servers apart, since they share a host.
const (
	ControllerSIPPort = 5062
	coordinationPort  = 9872
	controllerHost    = "as2.example.net"
	controllerPSI     = "sip:mbms@police.example.net"
	requesterPSI      = "sip:mbms@mc.example.net"
)

// Coordination is two MCPTT servers over one cell, with keys from a stand-in KMS. The
// controller has a bearer with capacity for one call of its own, and lends capacity for one
// more to the requester.
type Coordination struct {
	Controller, Requester *Daemon
	// Each phone is in the group of its name. The controller serves Police, and the requester the others.
	Fire, Medic, Police *Phone
	KMS                 *kms.Server

	cell *MCPTT
}

// AddCoordination adds the servers and the phones. [Coordination.Start] starts them, after the gateway.
func (l *Lab) AddCoordination() (*Coordination, error) {
	c := &Coordination{
		Fire:   &Phone{Name: "fire"},
		Medic:  &Phone{Name: "medic", Form: "mbs"},
		Police: &Phone{Name: "police"},
		KMS:    kms.New("kms.example.net"),
	}
	var err error
	c.cell, err = l.AddMCPTT(c.Fire, c.Medic, c.Police)
	if err != nil {
		return nil, err
	}
	l.MSFC.Set("diameter.peers", yamlList([]string{
		fmt.Sprintf("{host: %s, from: [%s]}", ASHost, l.AS.Addr),
		fmt.Sprintf("{host: %s, from: [%s]}", controllerHost, l.AS.Addr),
	}))

	authority := pki.NewAuthority()
	c.configureRequester(l, authority.Write(l.Dir, ASHost).YAML())
	if err := c.addController(l, authority.Write(l.Dir, l.AS.Addr.String()).YAML()); err != nil {
		return nil, err
	}
	if err := c.enroll(c.Requester, requesterPSI, c.Fire, c.Medic); err != nil {
		return c, err
	}
	return c, c.enroll(c.Controller, controllerPSI, c.Police)
}

// configureRequester makes the cell's own server borrow its bearer from the controller.
func (c *Coordination) configureRequester(l *Lab, tlsYAML string) {
	c.Requester = c.cell.Server
	c.Requester.Set("bearers",
		"[{name: city, sais: [1], address: 239.1.1.2, bitrate: 96 kbit/s, borrow: true, when_full: duplicate}]")
	c.Requester.Set("coordination",
		fmt.Sprintf(`{tls: %s, controllers: [{name: police, url: "https://%s"}]}`, tlsYAML, l.AS.At(coordinationPort)))
}

func (c *Coordination) addController(l *Lab, tlsYAML string) error {
	config := fmt.Sprintf(`
role: server
identity: %s
plmn: 001-01
state: {dir: controller.state}
sip: {listen: ["tcp://%s"], trusted: [%s, %s, %s]}
mb2: {origin_host: %s, origin_realm: %s, connect: ["tcp://%s"]}
media: {address: %s, from: [%s]}
coordination: {listen: "%s", tls: %s, peers: [{name: %s}]}
bearers: [{name: city, sais: [1], address: 239.1.1.1, bitrate: 104 kbit/s, share: 56 kbit/s}]`,
		controllerPSI,
		l.AS.At(ControllerSIPPort), c.Police.Node.Addr, c.Fire.Node.Addr, c.Medic.Node.Addr,
		controllerHost, Realm, l.Gateway.At(DiameterPort),
		l.AS.Addr, l.AS.Addr,
		l.AS.At(coordinationPort), tlsYAML, ASHost)
	controller, err := l.NewMSFMCX("controller", l.AS, config)
	if err != nil {
		return err
	}

	// The requester has the usual admin port of this host.
	controller.Admin = netip.AddrPortFrom(controller.Admin.Addr(), controller.Admin.Port()+1)
	controller.Set("admin.listen", strconv.Quote(controller.Admin.String()))
	c.Controller = controller
	c.Police.Set("sip.proxy", fmt.Sprintf(`"tcp://%s"`, l.AS.At(ControllerSIPPort)))
	return nil
}

// enroll gives a server its phones, and gives the server and each phone their key material.
func (c *Coordination) enroll(server *Daemon, identity string, phones ...*Phone) error {
	var groups, users []string
	for _, p := range phones {
		userID := "sip:" + p.Name + "@mc.example.net"
		groupKeys := fmt.Sprintf(`name: %s, id: "sip:%[1]s-group@mc.example.net"`, p.Name)
		group := fmt.Sprintf(`{%s, listen: "%s", unicast_port: %d}`, groupKeys, c.voiceAddr(p), unicastPort)
		groups = append(groups, group)
		user := fmt.Sprintf(
			`{id: %q, public: "sip:%s@ims.example.net", contact: "tcp://%s", media: %s, form: %s, groups: [%s]}`,
			userID, p.Name, p.Node.At(SIPPort), p.Node.Addr, p.Form, p.Name)
		users = append(users, user)

		files, err := c.KMS.Write(c.cell.lab.Dir, p.Name, userID)
		if err != nil {
			return err
		}
		p.Set("groups",
			fmt.Sprintf(`[{%s, listen: "%s", play: "%s"}]`, groupKeys, p.Node.At(unicastPort), p.Node.At(speakerPort)))
		p.Set("keys", fmt.Sprintf("{files: %s, server: %q}", files, identity))
	}

	files, err := c.KMS.Write(c.cell.lab.Dir, server.Name, identity)
	if err != nil {
		return err
	}
	server.Set("groups", yamlList(groups))
	server.Set("users", yamlList(users))
	server.Set("keys", fmt.Sprintf("{files: %s, default_musik: true}", files))
	server.Set("media.hold", "2s")
	return nil
}

// voiceAddr is where a phone's server takes the voice of the phone's group.
func (c *Coordination) voiceAddr(p *Phone) netip.AddrPort {
	return c.cell.lab.AS.At(voicePort + 2*uint16(p.index))
}

// Say hands a phone's server packet n of the lab's voice, for the phone's group.
func (c *Coordination) Say(p *Phone, n int) error {
	_, err := c.cell.talker.WriteToUDPAddrPort(media.Voice(n), c.voiceAddr(p))
	return err
}

// InjectOnBearer injects a payload into a subchannel of the controller's bearer, bypassing both servers.
func (c *Coordination) InjectOnBearer(ctx context.Context, port uint16, payload []byte) error {
	state, err := Read[ServerState](ctx, c.Controller, "/api/v1/state")
	if err != nil || len(state.Bearers) == 0 {
		return errors.Join(errors.New("the controller has no bearer"), err)
	}
	group := netip.AddrPortFrom(Announced().Group, port)
	packet := media.Packet(c.cell.lab.AS.At(port), group, payload)
	_, err = c.cell.talker.WriteToUDPAddrPort(packet, state.Bearers[0].MB2U)
	return err
}

// Rekey has a server replace its keys.
func (d *Daemon) Rekey(ctx context.Context) error { return d.post(ctx, "/api/v1/rekey", "") }

// Carrier returns the name and TMGI of the one bearer that a group is mapped to, if a user is served by it.
func (s ServerState) Carrier(group string) (name, tmgi string) {
	for _, bearer := range s.Bearers {
		if bearer.Calls[group] == 0 {
			continue
		}
		if name != "" {
			return "", "" // The group is on two bearers, so it is still moving.
		}
		name = bearer.Name
		tmgi = bearer.TMGI
	}
	for _, user := range s.Users {
		if user.Groups[group] == "bearer" {
			return name, tmgi
		}
	}
	return "", ""
}

// CoordinationState is part of a server's /api/v1/coordination.
type CoordinationState struct {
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

// startServing starts a server, and then each of its phones once the one before listens.
func startServing(ctx context.Context, server *Daemon, phones ...*Phone) error {
	if err := server.Start(ctx); err != nil {
		return err
	}
	for i, phone := range phones {
		if err := phone.Start(ctx); err != nil {
			return err
		}
		listens := func(state ServerState) bool { return len(state.Users[i].Listening) > 0 }
		if _, err := Until(ctx, server, "/api/v1/state", phone.Name+" listens", listens); err != nil {
			return err
		}
	}
	return nil
}

// Talk starts the voice of a phone's group. Closing the lab stops it, if the caller has not.
func (c *Coordination) Talk(ctx context.Context, p *Phone) *Talker {
	t := StartTalker(ctx, 20*time.Millisecond, func(n int) error { return c.Say(p, n) })
	c.cell.lab.Defer(func() error {
		_, err := t.Stop()
		return err
	})
	return t
}
