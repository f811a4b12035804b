package sipnode_test

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/test/check"
)

// nameServer answers on loopback with the records that a test gives it.
type nameServer struct {
	mu      sync.Mutex
	records map[dnsmessage.Question][]dnsmessage.ResourceBody
	// failsSRV makes it answer SERVFAIL to each question for SRV records.
	failsSRV bool
}

// serveNames has a node ask a new name server, and no other.
func serveNames(t *testing.T, asker *node) *nameServer {
	s := &nameServer{records: map[dnsmessage.Question][]dnsmessage.ResourceBody{}}
	conn := check.Must(net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(mcxtest.Host(), 0))))
	var serving sync.WaitGroup
	t.Cleanup(serving.Wait)
	check.Close(t, conn)
	serving.Go(func() {
		buffer := make([]byte, 1500)
		for {
			n, from, err := conn.ReadFrom(buffer)
			if err != nil {
				return
			}
			_, _ = conn.WriteTo(s.answer(buffer[:n]), from) // The test may have ended.
		}
	})
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "udp", conn.LocalAddr().String())
	}
	asker.SetResolver(&net.Resolver{PreferGo: true, Dial: dial})
	return s
}

func (s *nameServer) answer(query []byte) []byte {
	var m dnsmessage.Message
	if err := m.Unpack(query); err != nil {
		return nil
	}
	m.Response = true
	m.Authoritative = true
	question := m.Questions[0]

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failsSRV && question.Type == dnsmessage.TypeSRV {
		m.RCode = dnsmessage.RCodeServerFailure
		return check.Must(m.Pack())
	}
	for _, record := range s.records[question] {
		header := dnsmessage.ResourceHeader{Name: question.Name, Class: question.Class}
		m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: record})
	}
	return check.Must(m.Pack())
}

func (s *nameServer) add(name string, kind dnsmessage.Type, record dnsmessage.ResourceBody) {
	s.mu.Lock()
	defer s.mu.Unlock()
	question := dnsmessage.Question{Name: dnsmessage.MustNewName(name + "."), Type: kind, Class: dnsmessage.ClassINET}
	s.records[question] = append(s.records[question], record)
}

func (s *nameServer) addA(name string, addr netip.Addr) {
	s.add(name, dnsmessage.TypeA, &dnsmessage.AResource{A: addr.As4()})
}

// addSRV adds the target's address too.
func (s *nameServer) addSRV(name string, priority, weight uint16, at netip.AddrPort) {
	target := "host-" + at.Addr().String() + ".example"
	s.addA(target, at.Addr())
	s.add(name, dnsmessage.TypeSRV, &dnsmessage.SRVResource{
		Priority: priority, Weight: weight, Port: at.Port(), Target: dnsmessage.MustNewName(target + "."),
	})
}

func (s *nameServer) change(edit func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	edit()
}
