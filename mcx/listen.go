package mcx

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"

	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/mcx/internal/client"
	"github.com/msf-gateway/msf/mcx/internal/radio"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
)

const maxEventSize = 64 << 10

func (c *Config) listen(ctx context.Context, admin *daemon.Admin, node *sipnode.Node, log *slog.Logger) (err error) {
	options := c.client.Options
	if options.Receiver, err = c.client.openRadio(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, options.Receiver.Close()) }()
	// A socket for each output, so that none is open to hosts that have no business with it.
	outputs := map[string]*net.UDPConn{}
	for name, to := range c.client.outputs {
		if to.IsValid() {
			if outputs[name], err = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to)); err != nil {
				return fmt.Errorf("groups[%s].play: %w", name, err)
			}
			defer outputs[name].Close()
		}
	}
	options.Send, options.Log, options.Play = node.Send, log, func(group string, rtp []byte) {
		out := outputs[group]
		if out != nil {
			_, _ = out.Write(rtp) // The player may not be running.
		}
	}
	core := client.New(options)
	inputs, err := openPorts(c.client.inputs, c.client.from, core.Unicast)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, inputs.Close()) }()
	if err := node.Serve(core.Handle); err != nil {
		return err
	}
	reloader := c.reloader(admin, log, []string{"keys.files"}, func(next *Config) { c.keys.renew(next.keys, log) })
	defer reloader.OnHangup(ctx)()
	admin.Handle("GET /api/v1/state", daemon.Reader, func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, http.StatusOK, core.State()) })
	admin.Handle("POST /api/v1/events", daemon.Administrator, func(w http.ResponseWriter, r *http.Request) {
		var event client.Event
		decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxEventSize))
		decoder.DisallowUnknownFields()
		err := decoder.Decode(&event)
		if err == nil {
			err = core.Notice(event)
		}
		if err != nil {
			daemon.Refuse(w, http.StatusBadRequest, err.Error())
			return
		}
		w.WriteHeader(http.StatusNoContent)
	})
	admin.Serve(log, func() error { return nil }, append(c.showKeys(admin, core), inputs.dropped, core.Collector(), reloader)...)
	log.Info("msfmcx is listening", "sip", c.sip.Listen, "user", options.ID)
	core.Run(ctx)
	return nil
}

func (c *clientConfig) openRadio() (radio.Receiver, error) {
	if c.link != "" {
		// A modem's interface may come later, so each join looks for it anew.
		return &radio.Multicast{Addressing: c.addressing, Interface: c.link}, nil
	}
	tunnel, err := radio.ListenTunnel(c.tunnel, c.tunnelFrom, c.addressing)
	if err != nil {
		return nil, fmt.Errorf("radio.tunnel.listen: %w", err)
	}
	return tunnel, nil
}
