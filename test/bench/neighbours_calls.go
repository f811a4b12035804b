package bench

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/rohc"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/media"
)

// timedCall is one of the modest AS's bearers. Its packets wait in the receiver's socket
// until the talk is over, each with the time at which the kernel put it there.
type timedCall struct {
	address  netip.AddrPort
	receiver *net.UDPConn
	// decompressor is nil without ROHC.
	decompressor *rohc.Decompressor
	// sent has the time at which each packet left.
	sent []time.Time
}

func openTimedCall(ctx context.Context, l *lab.Lab, as *mb2.Client, area uint16, withROHC bool) (*timedCall, error) {
	const defaultMaxCID = 15
	call := &timedCall{}
	request := lab.VoiceBearer(area)
	if withROHC {
		var err error
		request.ROHC = lab.ROHCRequests()
		call.decompressor, err = rohc.NewDecompressor(defaultMaxCID)
		if err != nil {
			return nil, err
		}
	}
	bearer, err := as.Activate(ctx, request)
	if err != nil {
		return nil, err
	}
	call.address = bearer.Address
	call.receiver, err = l.SiteA.ListenUDP(l.SiteA.At(lab.TunnelPort + area))
	if err != nil {
		return nil, err
	}
	if err := stampArrivals(call.receiver); err != nil {
		return nil, errors.Join(err, call.receiver.Close())
	}
	return call, nil
}

func stampArrivals(conn *net.UDPConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var optionErr error
	err = raw.Control(func(fd uintptr) {
		optionErr = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1)
	})
	return errors.Join(err, optionErr)
}

// talkOnCalls gives each call some frames at the pace of speech, each call at its own moment within the 20 ms.
func talkOnCalls(ctx context.Context, l *lab.Lab, calls []*timedCall, frames int) error {
	// In this time a flood fills the queues that it can fill.
	const floodLead = 200 * time.Millisecond
	conn, err := l.AS.ListenUDP(l.AS.At(0))
	if err != nil {
		return err
	}
	defer conn.Close()
	time.Sleep(floodLead)
	gap := time.Second / voiceRate / time.Duration(len(calls))
	return pace(ctx, frames*len(calls), gap, func(i int) error {
		call := calls[i%len(calls)]
		n := len(call.sent)
		packet := packetOnVoiceFlow(n, media.Voice(n))
		call.sent = append(call.sent, time.Now())
		_, err := conn.WriteToUDPAddrPort(packet, call.address)
		return err
	})
}

// summarizeCalls counts the losses and delays of some calls. The delays are 0 if nothing has arrived.
func summarizeCalls(kind string, calls []*timedCall) (NeighbourVoice, error) {
	// A packet that has not come by then is lost.
	const timeout = time.Second
	row := NeighbourVoice{Bearer: kind}
	var delays []time.Duration
	deadline := time.Now().Add(timeout)
	for _, call := range calls {
		callDelays, err := call.readDelays(deadline)
		if err != nil {
			return row, err
		}
		row.Sent += len(call.sent)
		delays = append(delays, callDelays...)
	}
	row.Lost = row.Sent - len(delays)
	if len(delays) > 0 {
		row.P50Millis = quantileMillis(delays, 0.5)
		row.P99Millis = quantileMillis(delays, 0.99)
	}
	return row, nil
}

// readDelays returns the delay of each packet that has come intact.
func (c *timedCall) readDelays(deadline time.Time) ([]time.Duration, error) {
	// Past the deadline, what the socket already holds still counts.
	const minWait = 50 * time.Millisecond
	var delays []time.Duration
	heard := make([]bool, len(c.sent))
	datagram := make([]byte, 2048)
	control := make([]byte, 64)
	for len(delays) < len(c.sent) {
		wait := max(time.Until(deadline), minWait)
		if err := c.receiver.SetReadDeadline(time.Now().Add(wait)); err != nil {
			return nil, err
		}
		length, controlLength, _, _, err := c.receiver.ReadMsgUDPAddrPort(datagram, control)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
		if err != nil {
			return nil, err
		}
		arrived, err := arrivalTime(control[:controlLength])
		if err != nil {
			return nil, err
		}
		n, intact := c.frameNumber(datagram[:length])
		if intact && n < len(heard) && !heard[n] {
			heard[n] = true
			delays = append(delays, arrived.Sub(c.sent[n]))
		}
	}
	return delays, nil
}

func (c *timedCall) frameNumber(datagram []byte) (n int, intact bool) {
	packet := datagram
	if c.decompressor != nil {
		var err error
		packet, err = c.decompressor.Decompress(nil, datagram)
		if err != nil {
			return 0, false
		}
	}
	return lab.PacketCheck(lab.Announced())(packet)
}

func arrivalTime(control []byte) (time.Time, error) {
	const timespecLength = 16
	messages, err := unix.ParseSocketControlMessage(control)
	if err != nil {
		return time.Time{}, err
	}
	if len(messages) != 1 || len(messages[0].Data) != timespecLength {
		return time.Time{}, fmt.Errorf("a packet came with the control messages %x, and not with its time", control)
	}
	stamp := messages[0].Data
	seconds := int64(binary.NativeEndian.Uint64(stamp))
	nanoseconds := int64(binary.NativeEndian.Uint64(stamp[8:]))
	return time.Unix(seconds, nanoseconds), nil
}
