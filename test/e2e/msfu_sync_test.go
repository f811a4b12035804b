package e2e

import (
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
)

// syncFields is what tshark says of one SYNC PDU (TS 25.446), by the name of the field.
type syncFields map[string]int

// calculatedCRC is the name in syncFields of the header CRC that tshark has worked out itself.
const calculatedCRC = "calculated"

func dissectSYNC(t *testing.T, pdus [][]byte) []syncFields {
	const userLinkType = 147
	frames := newCapture(t, userLinkType, pdus)
	pdml := frames.tshark("-T", "pdml", "-o", `uat:user_dlts:"User 0 (DLT=147)","sync","0","","0",""`)

	fieldPattern := regexp.MustCompile(`name="((?:sync|udp)\.\w+)".* show="(\w+)"`)
	crcPattern := regexp.MustCompile(`Calculated CRC (\w+)`)
	parse := func(text string) int {
		number, _ := strconv.ParseInt(text, 0, 64) // The test asks for no field that is not a number.
		return int(number)
	}
	var all []syncFields
	for _, packet := range strings.Split(pdml, "<packet>")[1:] {
		fields := syncFields{}
		for _, match := range fieldPattern.FindAllStringSubmatch(packet, -1) {
			fields[match[1]] = parse(match[2])
		}
		crc := crcPattern.FindStringSubmatch(packet)
		if crc != nil {
			fields[calculatedCRC] = parse(crc[1])
		}
		all = append(all, fields)
	}
	return all
}

// readSYNC returns the PDUs of some packets, up to the third PDU without data that follows them.
func readSYNC(t *testing.T, conn *net.UDPConn, packets int) [][]byte {
	var pdus [][]byte
	var withData, idleAfterData int
	for idleAfterData < 3 {
		pdu, _ := readDatagram(t, conn)
		pdus = append(pdus, pdu)
		hasData := pdu[0] != 0
		if hasData {
			withData++
		} else if withData == packets {
			idleAfterData++
		}
		if len(pdus) > 1000 {
			t.Fatalf("%d of %d packets have come, in %d PDUs", withData, packets, len(pdus))
		}
	}
	return pdus
}

func TestTsharkReadsSYNC(t *testing.T) {
	const (
		packets  = 30
		sequence = 40 * time.Millisecond
		delay    = 30 * time.Second
	)
	r := newNamespaceRig(t)
	need.Program(t, "tshark")
	r.restart(r.MSFU)
	msfc := newPFCPPeer(t, r.Lab, "127.0.0.1")
	session := sessionToSiteA(r.Lab)
	began := time.Now()
	session.Legs[0].SYNC = processing.SYNC{Sequence: sequence, Delay: delay, Reference: time.Duration(began.UnixNano())}
	conn := openUDP(t, r.SiteA, lab.TunnelPort)
	msfc.ask(msfc.Associate())
	msfc.establish(1, session)

	check.OK(t, r.Talk(t.Context(), session.Ingress, 0, packets, 5*time.Millisecond))
	pdus := readSYNC(t, conn, packets)
	latest := time.Since(began) + delay + sequence

	dissected := dissectSYNC(t, pdus)
	check.Equal(t, "PDUs", len(dissected), len(pdus))
	first := time.Duration(dissected[0]["sync.timestamp"]) * time.Millisecond
	if first <= delay || first > latest || first%sequence != 0 {
		t.Errorf("the first time stamp is %v, and should be a multiple of %v after %v, up to %v",
			first, sequence, delay, latest)
	}
	check.Equal(t, "packets", checkSYNCSequences(t, dissected, sequence), packets)
}

// checkSYNCSequences checks the time stamps, counters and CRCs, and returns how many PDUs have data.
func checkSYNCSequences(t *testing.T, pdus []syncFields, sequence time.Duration) int {
	const dataType = 1
	var inSequence, total int
	// tshark gives the time stamp in milliseconds, and numbers the packets from 1.
	stamp := pdus[0]["sync.timestamp"]
	for i, pdu := range pdus {
		where := fmt.Sprint(" of PDU ", i, pdu)
		check.Equal(t, "the packet number"+where, pdu["sync.packet_nr"]-1, inSequence)
		check.Equal(t, "the elapsed octets"+where, pdu["sync.elapsed_octet_ctr"], voicePacketBytes*inSequence)

		// A stall of the machine may leave empty sequences out.
		if inSequence == 0 {
			stamp = max(stamp, pdu["sync.timestamp"])
		}
		check.Equal(t, "the time stamp"+where, pdu["sync.timestamp"], stamp)

		if pdu["sync.type"] == dataType {
			crc, isCalculated := pdu[calculatedCRC]
			check.Equal(t, "tshark has calculated the CRC"+where, isCalculated, true)
			check.Equal(t, "the header CRC"+where, pdu["sync.header_crc"], crc)
			check.Equal(t, "the inner port"+where, pdu["udp.dstport"], lab.MediaPort)
			inSequence++
			total++
			continue
		}

		// A PDU of type 0 closes the sequence.
		check.Equal(t, "the type"+where, pdu["sync.type"], 0)
		check.Equal(t, "the total of packets"+where, pdu["sync.total_nr_of_packet"], total)
		check.Equal(t, "the total of octets"+where, pdu["sync.total_nr_of_octet"], voicePacketBytes*total)
		inSequence = 0
		stamp += int(sequence.Milliseconds())
	}
	return total
}
