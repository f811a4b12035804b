package e2e

import (
	"bytes"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
)

// dissectSYNC returns what tshark says of each PDU, by the name of the field.
func dissectSYNC(t *testing.T, pdus [][]byte) (fields []map[string]int) {
	const userLinkType = 147
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	check.OK(t, w.WriteFileHeader(1<<16, userLinkType))
	for _, pdu := range pdus {
		check.OK(t, w.WritePacket(gopacket.CaptureInfo{Timestamp: time.Now(), CaptureLength: len(pdu), Length: len(pdu)}, pdu))
	}
	cmd := exec.CommandContext(t.Context(), need.Program(t, "tshark"), "-n", "-r", "-", "-T", "pdml", "-o", `uat:user_dlts:"User 0 (DLT=147)","sync","0","","0",""`)
	cmd.Env, cmd.Stdin, cmd.Stderr = []string{"HOME=/nonexistent"}, &file, t.Output()
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: unprivileged()}
	field := regexp.MustCompile(`name="((?:sync|udp)\.\w+)".* show="(\w+)"`)
	calculated := regexp.MustCompile(`Calculated CRC (\w+)`)
	for _, packet := range bytes.Split(check.Must(cmd.Output()), []byte("<packet>"))[1:] {
		found := map[string]int{}
		matches := field.FindAllStringSubmatch(string(packet), -1)
		if m := calculated.FindStringSubmatch(string(packet)); m != nil {
			matches = append(matches, []string{"", "calculated", m[1]})
		}
		for _, m := range matches {
			n, _ := strconv.ParseInt(m[2], 0, 64) // Fields that are no numbers are not asked for.
			found[m[1]] = int(n)
		}
		fields = append(fields, found)
	}
	return fields
}

func TestTsharkReadsSYNC(t *testing.T) {
	const packets, sequence, delay = 30, 40 * time.Millisecond, 30 * time.Second
	r := newRig(t).needHosts()
	need.Program(t, "tshark")
	r.restart(r.MSFU)
	p := newPFCPPeer(t, r.Lab, "127.0.0.1")
	s := sessionToSiteA(r.Lab)
	began := time.Now()
	s.Legs[0].SYNC = processing.SYNC{Sequence: sequence, Delay: delay, Reference: time.Duration(began.UnixNano())}
	conn := check.Close(t, check.Must(r.SiteA.ListenUDP(s.Legs[0].Tunnel)))
	check.OK(t, conn.SetReadDeadline(began.Add(check.Patience)))
	p.ask(p.Associate())
	p.establish(1, s)
	check.OK(t, r.Talk(t.Context(), s.Ingress, 0, packets, 5*time.Millisecond))
	var pdus [][]byte
	for data, idle := 0, 0; idle < 3; {
		b := make([]byte, 200)
		pdus = append(pdus, b[:check.Must(conn.Read(b))])
		if b[0] != 0 {
			data++
		} else if data == packets {
			idle++
		}
	}
	latest := time.Since(began) + delay + sequence

	fields := dissectSYNC(t, pdus)
	number := 0
	total := 0
	check.Equal(t, "PDUs", len(fields), len(pdus))
	// tshark gives the stamp in milliseconds, and numbers packets from 1.
	stamp := fields[0]["sync.timestamp"]
	at := time.Duration(stamp) * time.Millisecond
	if at <= delay || at > latest || at%sequence != 0 {
		t.Errorf("the first stamp is %v, and should be a multiple of %v after %v, up to %v", at, sequence, delay, latest)
	}
	for i, f := range fields {
		what := fmt.Sprint("PDU ", i, f)
		check.Equal(t, what, []int{f["sync.packet_nr"] - 1, f["sync.elapsed_octet_ctr"]}, []int{number, 101 * number})
		// A stall of the machine may leave empty sequences out.
		check.Equal(t, what+" has its sequence's stamp", f["sync.timestamp"] == stamp || number == 0 && f["sync.timestamp"] > stamp, true)
		stamp = f["sync.timestamp"]
		if f["sync.type"] == 1 {
			crc, calculated := f["calculated"]
			check.Equal(t, what, fmt.Sprint(f["sync.header_crc"], true, f["udp.dstport"]), fmt.Sprint(crc, calculated, lab.MediaPort))
			number = number + 1
			total = total + 1
			continue
		}
		check.Equal(t, what, []int{f["sync.type"], f["sync.total_nr_of_packet"], f["sync.total_nr_of_octet"]}, []int{0, total, 101 * total})
		number, stamp = 0, stamp+int(sequence.Milliseconds())
	}
	check.Equal(t, "packets", total, packets)
}
