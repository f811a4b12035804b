package sbi

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/memnet"
)

const ownID = "54804518-4191-46b3-955c-ac631f953ed8"

func urlOf(text string) *url.URL { return check.Must(url.Parse(text)) }

type dialFunc func(context.Context) (net.Conn, error)

// network is in memory. Nothing is ever sent to the addresses in it.
type network struct {
	t *testing.T
	// silent has an address without a server drop what is sent to it, and not refuse it.
	silent bool

	mu      sync.Mutex
	servers map[string]dialFunc
}

func newNetwork(t *testing.T) *network { return &network{t: t, servers: map[string]dialFunc{}} }

func (n *network) serve(address string, handle handler) (calls *atomic.Int32) {
	calls = new(atomic.Int32)
	server := &http.Server{
		Protocols: new(http.Protocols),
		Handler:   http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { handle(int(calls.Add(1)), w, r) }),
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	listener := memnet.Listen(address)
	go func() { _ = server.Serve(listener) }() // It ends with Close.
	check.Close(n.t, server)

	n.mu.Lock()
	defer n.mu.Unlock()
	n.servers[address] = listener.DialContext
	return calls
}

// hang has an address accept connections, and never speak.
func (n *network) hang(address string) {
	listener := check.Close(n.t, memnet.Listen(address))
	go func() {
		for {
			if _, err := listener.Accept(); err != nil {
				return
			}
		}
	}()
	n.mu.Lock()
	defer n.mu.Unlock()
	n.servers[address] = listener.DialContext
}

func (n *network) dial(ctx context.Context, _, address string) (net.Conn, error) {
	n.mu.Lock()
	dial := n.servers[address]
	n.mu.Unlock()
	if dial != nil {
		return dial(ctx)
	}
	if n.silent {
		<-n.t.Context().Done()
	}
	return nil, syscall.ECONNREFUSED
}

// newNRF returns a client of the NRF at 192.0.2.30.
func (n *network) newNRF(scp *url.URL) *NRF {
	nrf := NewNRF(NRFOptions{
		URL:        urlOf("http://192.0.2.30"),
		SCP:        scp,
		InstanceID: ownID,
		Dial:       n.dial,
		Log:        slog.New(slog.DiscardHandler),
	})
	n.t.Cleanup(nrf.Close)
	return nrf
}
