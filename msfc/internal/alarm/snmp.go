package alarm

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/gosnmp/gosnmp"

	"github.com/msf-gateway/msf/internal/api"
)

// The object identifiers of SNMPv2-MIB, and of deploy/snmp/MSF-ALARM-MIB.txt.
const (
	oidSysUpTime    = ".1.3.6.1.2.1.1.3.0"
	oidSNMPTrapOID  = ".1.3.6.1.6.3.1.1.4.1.0"
	oidMIB          = ".1.3.6.1.4.1.32473.1"
	oidAlarmRaised  = oidMIB + ".0.1"
	oidAlarmCleared = oidMIB + ".0.2"
	oidObjects      = oidMIB + ".1"
)

const (
	// maxTrapText keeps a usual trap within one Ethernet frame.
	maxTrapText = 400
	// icmpWait is how long a trap is given to come back as an ICMP error. It also paces a burst of traps,
	// so that they do not overflow the receiver's socket.
	icmpWait      = 20 * time.Millisecond
	informTimeout = 2 * time.Second
	// engineEpoch is the start of 2026, in Unix time. An SNMPv3 receiver drops a trap whose engine time has
	// gone back (RFC 3414 section 3.2), so that counts from a fixed day, and not from msfc's start.
	engineEpoch = 1767225600
)

// snmpManager is a receiver of SNMP notifications.
type snmpManager struct {
	host string
	port uint16
	// inform has each notification acknowledged.
	inform bool
	// Either community is set, for SNMPv2c, or user, for SNMPv3.
	community string
	user      *snmpUser
	// started is when the process started, for sysUpTime.
	started time.Time
}

// snmpUser is a user of SNMPv3, with the level authPriv.
type snmpUser struct {
	name            string
	auth            gosnmp.SnmpV3AuthProtocol
	authPassword    string
	privacyPassword string
	// engineID is empty for informs, whose receiver is the authoritative engine.
	engineID string
}

func (s *snmpManager) destination() string {
	return net.JoinHostPort(s.host, strconv.Itoa(int(s.port)))
}

func (s *snmpManager) String() string { return "the SNMP manager at " + s.destination() }

func (s *snmpManager) send(ctx context.Context, n api.AlarmNotification) error {
	session := s.newSession(ctx)
	if err := session.Connect(); err != nil {
		return err
	}
	conn := session.Conn
	defer conn.Close()
	stopWatching := context.AfterFunc(ctx, func() { _ = conn.Close() }) // That ends a read.
	defer stopWatching()

	response, err := session.SendTrap(gosnmp.SnmpTrap{Variables: s.variables(n), IsInform: s.inform})
	switch {
	case err != nil:
		return err
	case !s.inform:
		return awaitICMPError(conn)
	case response.PDUType != gosnmp.GetResponse || response.Error != gosnmp.NoError:
		return errors.New("it does not acknowledge the inform; check the user and the passwords")
	}
	return nil
}

func (s *snmpManager) newSession(ctx context.Context) *gosnmp.GoSNMP {
	session := &gosnmp.GoSNMP{
		Context:   ctx,
		Target:    s.host,
		Port:      s.port,
		Version:   gosnmp.Version2c,
		Community: s.community,
		Timeout:   informTimeout,
	}
	if s.user == nil {
		return session
	}

	security := &gosnmp.UsmSecurityParameters{
		UserName:                 s.user.name,
		AuthenticationProtocol:   s.user.auth,
		AuthenticationPassphrase: s.user.authPassword,
		PrivacyProtocol:          gosnmp.AES,
		PrivacyPassphrase:        s.user.privacyPassword,
	}
	if !s.inform {
		security.AuthoritativeEngineID = s.user.engineID
		security.AuthoritativeEngineBoots = 1
		security.AuthoritativeEngineTime = uint32(max(time.Now().Unix()-engineEpoch, 0))
	}
	session.Version = gosnmp.Version3
	session.SecurityModel = gosnmp.UserSecurityModel
	session.MsgFlags = gosnmp.AuthPriv
	session.SecurityParameters = security
	return session
}

// awaitICMPError returns the error that a closed port causes, if it comes soon. Nothing else tells that
// a trap was lost.
func awaitICMPError(conn net.Conn) error {
	if err := conn.SetReadDeadline(time.Now().Add(icmpWait)); err != nil {
		return err
	}
	_, err := conn.Read(make([]byte, 1))
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil
	}
	return err
}

// variables returns the bindings of a notification (RFC 3416 section 4.2.6).
func (s *snmpManager) variables(n api.AlarmNotification) []gosnmp.SnmpPDU {
	notification := oidAlarmRaised
	if n.State == api.AlarmCleared {
		notification = oidAlarmCleared
	}
	const tick = 10 * time.Millisecond
	header := []gosnmp.SnmpPDU{
		{Name: oidSysUpTime, Type: gosnmp.TimeTicks, Value: uint32(time.Since(s.started) / tick)},
		{Name: oidSNMPTrapOID, Type: gosnmp.ObjectIdentifier, Value: notification},
	}

	// The MIB numbers its objects in this order.
	objects := []gosnmp.SnmpPDU{
		snmpText(n.ID),
		snmpText(n.Kind),
		{Type: gosnmp.Integer, Value: n.Severity.Rank() + 1},
		snmpText(n.Subject),
		snmpText(n.Cause),
		snmpText(n.Text),
		snmpText(n.Remedy),
		snmpText(n.Since.Format(time.RFC3339)),
		{Type: gosnmp.Gauge32, Value: uint32(n.Occurrences)},
		{Type: gosnmp.Gauge32, Value: uint32(n.Bearers)},
		snmpText(n.Host),
		{Type: gosnmp.Counter64, Value: n.Sequence},
	}
	for i := range objects {
		objects[i].Name = fmt.Sprintf("%s.%d.0", oidObjects, i+1)
	}
	return append(header, objects...)
}

// snmpText replaces control characters, since a receiver may write a text to its log as it is.
func snmpText(text string) gosnmp.SnmpPDU {
	printable := strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, text)
	return gosnmp.SnmpPDU{Type: gosnmp.OctetString, Value: truncate(printable, maxTrapText)}
}
