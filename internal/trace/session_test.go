package trace

import (
	"bytes"
	"context"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/msf-gateway/msf/internal/pcapng"
	"github.com/msf-gateway/msf/test/check"
)

var userPlane = netip.MustParseAddrPort("192.0.2.2:8805")

// packetOf returns a packet whose data is one letter.
func packetOf(letter byte, poll Poll) Packet {
	return Packet{Time: time.Now(), Protocol: Unknown, Remote: userPlane, Data: []byte{letter}, Poll: poll}
}

// run begins a session. The function ends it, and returns the letters in its file and how many it has missed.
func run(t *testing.T, tracer *Tracer, peer string) (stop func() (letters string, missed uint64)) {
	file := pcapng.NewFile("")
	session := tracer.Start(peer, file)
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { session.Run(ctx) })
	return func() (string, uint64) {
		cancel()
		running.Wait()
		file.Finish(pcapng.Ending{})
		var whole bytes.Buffer
		summary := check.Must(pcapng.Copy(&whole, bytes.NewReader(file.Take())))
		reader := check.Must(pcapgo.NewNgReader(&whole, pcapgo.DefaultNgReaderOptions))
		var letters []byte
		for range summary.Packets {
			data, _, err := reader.ReadPacketData()
			check.OK(t, err)
			letters = append(letters, data[len(data)-1])
		}
		return string(letters), summary.Missed
	}
}

func TestEachSessionGetsItsPeerInTheOrderOfTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var tracer Tracer
		agent := tracer.Tap().For("agent")
		stopAll := run(t, &tracer, "")
		stopAS := run(t, &tracer, "as")

		late := packetOf('a', Poll{})
		time.Sleep(writeDelay / 2)
		agent.Record(packetOf('b', Poll{}))
		agent.For("as").Record(late)

		letters, _ := stopAll()
		check.Equal(t, "all", letters, "ab")
		check.Equal(t, "the agent is still wanted", agent.Wanted(), false)
		letters, _ = stopAS()
		check.Equal(t, "those of the AS", letters, "a")
		check.Equal(t, "the tap is on", agent.On(), false)
	})
}

func TestOnlyPollsWithAPromptAndEmptyResponseAreLeftOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var tracer Tracer
		stop := run(t, &tracer, "")
		request := func(letter byte, sequence uint32) {
			tracer.Tap().Record(packetOf(letter, Poll{IsRequest: true, Sequence: sequence}))
			time.Sleep(writeInterval)
		}
		respond := func(letter byte, sequence uint32, isEmpty bool) {
			tracer.Tap().Record(packetOf(letter, Poll{IsEmptyResponse: isEmpty, Sequence: sequence}))
		}

		request('e', 1)
		respond('E', 1, true)
		request('n', 2)
		respond('N', 2, false)
		request('r', 3)
		time.Sleep(time.Second)
		request('r', 3)
		respond('R', 3, true)
		request('u', 4)

		letters, _ := stop()
		check.Equal(t, "with news, repeated and unanswered", letters, "nNrrRu")
	})
}

func TestWhatFindsNoRoomIsCountedAndNotWaitedFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var tracer Tracer
		stop := run(t, &tracer, "")
		packet := Packet{Time: time.Now(), Protocol: Unknown, Data: make([]byte, 64<<10)}
		const count = 2 * maxQueued / (64 << 10)
		for range count {
			tracer.Tap().Record(packet)
		}
		check.Equal(t, "the time that the taps took", time.Since(packet.Time), 0)

		letters, missed := stop()
		check.Equal(t, "some were missed", missed >= count/2, true)
		check.Equal(t, "written and missed", len(letters)+int(missed), count)
	})
}
