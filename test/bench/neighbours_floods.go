package bench

import (
	"bytes"
	"context"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
)

// mediaFlood is one way to be greedy on MB2-U, within what the gateway has granted.
type mediaFlood struct {
	name    string
	bearers int
	request mb2.BearerRequest
	// payload is sent in bursts of so many datagrams, to each bearer in turn.
	payload []byte
	burst   int
	// gap is the time from one burst to the next. With 0 they go as fast as one thread can send.
	gap time.Duration
}

func mediaFloods() []mediaFlood {
	const fecBitrate, fecBytes, fecBurst = 85_000_000, 1000, 8
	const fecGap = time.Second * 8 * fecBytes * fecBurst / fecBitrate
	// The FEC-OTI-extension of the lab, and one for symbols of 4 octets in blocks of up to 8,191.
	const usualSymbols, tinySymbols = "ABABAA==", "AAQf/w=="

	protected := lab.VoiceBearer(floodedArea)
	protected.QoS.MaxBitrate = fecBitrate
	protected.FEC = bytes.Replace(lab.FECRequest(processedWindow), []byte(usualSymbols), []byte(tinySymbols), 1)

	compressed := lab.VoiceBearer(floodedArea)
	compressed.ROHC = lab.ROHCRequests()

	unlimited := lab.VoiceBearer(floodedArea)
	unlimited.QoS.MaxBitrate = 0
	unlimited.ROHC = lab.ROHCRequests()

	return []mediaFlood{
		{name: alone},
		{name: "fec", bearers: 8, request: protected, payload: noisePacket(fecBytes), burst: fecBurst, gap: fecGap},
		{name: "empty-datagrams", bearers: 8, request: compressed, burst: 1},
		{name: "no-maximum-rate", bearers: 256, request: unlimited, payload: noisePacket(videoBytes), burst: 32},
	}
}

// activate returns the MB2-U addresses of the flood's bearers.
func (f mediaFlood) activate(ctx context.Context, as *mb2.Client) ([]netip.AddrPort, error) {
	ports := make([]netip.AddrPort, f.bearers)
	err := inParallel(f.bearers, func(i int) error {
		bearer, err := as.Activate(ctx, f.request)
		ports[i] = bearer.Address
		return err
	})
	return ports, err
}

// send goes on until ctx ends. It catches up after a stall.
func (f mediaFlood) send(ctx context.Context, l *lab.Lab, ports []netip.AddrPort) error {
	if len(ports) == 0 {
		return nil
	}
	conn, err := l.AS.ListenUDP(l.AS.At(0))
	if err != nil {
		return err
	}
	defer conn.Close()
	datagrams := bytes.Repeat(f.payload, f.burst)
	segments := netlab.Segments(len(f.payload))
	began := readClock(unix.CLOCK_MONOTONIC)
	for i := 0; ctx.Err() == nil; i++ {
		if f.gap > 0 {
			sleepUntil(began + time.Duration(i)*f.gap)
		}
		if _, _, err := conn.WriteMsgUDPAddrPort(datagrams, segments, ports[i%len(ports)]); err != nil {
			return err
		}
	}
	return nil
}
