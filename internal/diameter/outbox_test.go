package diameter

import (
	"net"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/wire"
)

func TestANodeBehindAnAgentNeitherDelaysTheOthersNorEndsTheConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const (
			floodSize = 200
			modestID  = 1000
		)
		near, far := net.Pipe()
		var dropped []string
		settings := nodeOptions(t, self).Settings
		settings.Dropped = func(_, host string) { dropped = append(dropped, host) }
		c := newConn(near, &settings)
		c.Peer.Host = "agent.example.net"
		answer := func(host string, id uint32, size int) {
			sender := NewLocal(Identity{Host: host, Realm: "example.net"}, wire.MB2, 0)
			request := sender.Request(1, Identity{}, DefaultPriority, nil)
			request.header.HopByHopID = id
			c.Answer(request, nil, wire.AVP(1, 0, make([]byte, size)))
		}
		go func() { _ = c.Serve() }() // It ends with the pipe.
		defer far.Close()

		for id := range uint32(floodSize) {
			answer("Greedy.example.net", id, 256<<10)
		}
		answer("modest.example.net", modestID, 100)
		check.OK(t, c.Err())
		droppedFor := slices.Compact(slices.Clone(dropped))
		check.Equal(t, "whose answers are dropped", droppedFor, []string{"greedy.example.net"})

		var ids []uint32
		for range 3 {
			ids = append(ids, check.Must(wire.Read(far)).HopByHop)
		}
		check.Equal(t, "the other's answer is among the first", slices.Contains(ids, modestID), true)

		go c.Disconnect()
		synctest.Wait()
		for {
			m := check.Must(wire.Read(far))
			if m.Command == disconnectPeer {
				break
			}
			ids = append(ids, m.HopByHop)
		}
		check.Equal(t, "the answers before the DPR", len(ids), floodSize+1-len(dropped))
		ids = slices.DeleteFunc(ids, func(id uint32) bool { return id == modestID })
		check.Equal(t, "one node's answers are in order", slices.IsSorted(ids), true)
	})
}

func TestAStubGetsTheSameAnswer(t *testing.T) {
	local := NewLocal(Identity{Host: self, Realm: "example.net"}, wire.MB2, stateID)
	padding := wire.AVP(1, 0, make([]byte, 1000))
	body := slices.Concat(wire.Base(avpProxyInfo, []byte("odd")), padding, wire.Base(avpProxyInfo, []byte("proxy")))
	request := local.Request(1, Identity{}, DefaultPriority, body)

	stub := request.Stub()
	toStub := check.Must(local.Answer(stub, nil, nil).marshal())
	toRequest := check.Must(local.Answer(request, nil, nil).marshal())

	check.Equal(t, "the answer", toStub, toRequest)
	check.Equal(t, "it is short", len(stub.Body) < 200, true)
}
