package mcx

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"

	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/mcx/internal/client"
	"github.com/msf-gateway/msf/mcx/internal/radio"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/internal/udpport"
)

const maxEventSize = 64 << 10

// listen plays the client's role until ctx is done.
func (c *Config) listen(ctx context.Context, admin *daemon.Admin, node *sipnode.Node, log *slog.Logger) (err error) {
	receiver, err := c.client.openRadio()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, receiver.Close()) }()
	outputs, err := dialPlayers(c.client.outputs)
	if err != nil {
		return err
	}
	defer outputs.close()

	options := c.client.Options
	options.Receiver = receiver
	options.Send = node.Send
	options.Play = outputs.play
	options.Log = log
	core := client.New(options)

	inputs, err := openVoicePorts(c.client.inputs, c.client.from, core.Unicast)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, inputs.Close()) }()
	if err := node.Serve(core.Handle); err != nil {
		return err
	}

	reloader := c.reloader(admin, log, []string{"keys.files"}, func(next *Config) { c.keys.renew(next.keys, log) })
	stopReloading := reloader.OnHangup(ctx)
	defer stopReloading()

	serveJSON(admin, "GET /api/v1/state", core.State)
	admin.Handle("POST /api/v1/events", daemon.Administrator, eventHandler(core))
	metrics := c.serveClientKeys(admin, core)
	metrics = append(metrics, inputs.dropped, node.Collector(), core.Collector(), reloader)
	alwaysReady := func() error { return nil }
	admin.HandleLogLevel(log)
	admin.Serve(log, alwaysReady, metrics...)

	log.Info("msfmcx is listening", "sip", c.sip.Listen, "user", options.ID)
	core.Run(ctx)
	return nil
}

func eventHandler(core *client.Client) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxEventSize))
		decoder.DisallowUnknownFields()
		var event client.Event
		if err := decoder.Decode(&event); err != nil {
			daemon.Refuse(w, http.StatusBadRequest, err.Error())
			return
		}
		if err := core.HandleEvent(event); err != nil {
			daemon.Refuse(w, http.StatusBadRequest, err.Error())
			return
		}
		w.WriteHeader(http.StatusNoContent)
	}
}

// players has a socket for each group whose voice is played. Each is connected, so that no other
// host can send to it.
type players map[string]*net.UDPConn

func dialPlayers(outputs map[string]netip.AddrPort) (players, error) {
	p := players{}
	for group, to := range outputs {
		if !to.IsValid() {
			continue
		}
		conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to))
		if err != nil {
			p.close()
			return nil, fmt.Errorf("groups[%s].play: %w", group, err)
		}
		p[group] = conn
	}
	return p, nil
}

// play is called under the client's lock. A full socket holds only packets for its own player,
// whose host does not answer.
func (p players) play(group string, rtp []byte) {
	conn := p[group]
	if conn != nil && udpport.HasRoom(conn) {
		_, _ = conn.Write(rtp) // The player may not be running.
	}
}

func (p players) close() {
	for _, conn := range p {
		_ = conn.Close() // A UDP socket has nothing left to send.
	}
}

func (c *clientConfig) openRadio() (radio.Receiver, error) {
	if c.interfaceName != "" {
		// A modem's interface may come later, so each join looks for it anew.
		return &radio.Multicast{Addressing: c.addressing, Interface: c.interfaceName}, nil
	}
	tunnel, err := radio.ListenTunnel(c.tunnel, c.tunnelFrom, c.addressing)
	if err != nil {
		return nil, fmt.Errorf("radio.tunnel.listen: %w", err)
	}
	return tunnel, nil
}
