package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"
	"github.com/fiorix/go-diameter/v4/diam/datatype"
	"github.com/fiorix/go-diameter/v4/diam/dict"
	"github.com/fiorix/go-diameter/v4/diam/sm"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
)

// vendor is 3GPP's Vendor-Id.
const vendor = 10415

// The AVPs of 3GPP in an activation and its answer.
const (
	avpMaxRequestedBandwidthDL     = 515
	avpSupportedFeatures           = 628
	avpFeatureListID               = 629
	avpFeatureList                 = 630
	avpTMGI                        = 900
	avpStartStopIndication         = 902
	avpServiceArea                 = 903
	avpSessionDuration             = 904
	avpFlowIdentifier              = 920
	avpRestartCounter              = 932
	avpQoSInformation              = 1016
	avpGuaranteedBitrateDL         = 1025
	avpQoSClassIdentifier          = 1028
	avpAllocationRetentionPriority = 1034
	avpPriorityLevel               = 1046
	avpPreemptionCapability        = 1047
	avpPreemptionVulnerability     = 1048
	avpBMSCAddress                 = 3500
	avpBMSCPort                    = 3501
	avpBearerRequest               = 3504
	avpBearerResponse              = 3505
	avpBearerResult                = 3506
)

// baselineDictionary holds the AVPs of an activation, so that they are decoded.
func baselineDictionary() string {
	codesByType := map[string][]int{
		"Grouped":     {avpSupportedFeatures, avpQoSInformation, avpAllocationRetentionPriority, avpBearerRequest},
		"OctetString": {avpTMGI, avpServiceArea},
		"Unsigned32": {
			avpMaxRequestedBandwidthDL, avpFeatureListID, avpFeatureList, avpStartStopIndication,
			avpGuaranteedBitrateDL, avpQoSClassIdentifier,
			avpPriorityLevel, avpPreemptionCapability, avpPreemptionVulnerability,
		},
	}
	var avps strings.Builder
	for kind, codes := range codesByType {
		for _, code := range codes {
			const entry = `<avp name="MB2-%d" code="%d" vendor-id="%d"><data type="%s"/></avp>`
			fmt.Fprintf(&avps, entry, code, code, vendor, kind)
		}
	}
	const rule = `<rule avp="Session-Id" required="true"/>`
	return fmt.Sprintf(`<diameter><application id="%d" type="auth" name="MB2-C"><vendor id="%d"/>
		<command code="%d" short="GA" name="GCS-Action"><request>%s</request><answer>%[4]s</answer></command>%s
		</application></diameter>`, mb2.ApplicationID, vendor, mb2.CommandAction, rule, &avps)
}

// ServeBaseline is a bare go-diameter server. It gives each activation the answer
// that msfc would, and checks, stores and forwards nothing.
func ServeBaseline(ctx context.Context, at netip.AddrPort, ready io.Writer) error {
	if err := dict.Default.Load(strings.NewReader(baselineDictionary())); err != nil {
		return err
	}
	mux := sm.New(&sm.Settings{
		OriginHost:  lab.GatewayHost,
		OriginRealm: lab.Realm,
		VendorID:    vendor,
		ProductName: "baseline",
	})
	var lastServiceID atomic.Uint32
	activate := func(conn diam.Conn, request *diam.Message) {
		answer := baselineAnswer(request, at, lastServiceID.Add(1))
		_, _ = answer.WriteTo(conn) // The client reports a missing answer.
	}
	actionRequest := diam.CommandIndex{AppID: mb2.ApplicationID, Code: mb2.CommandAction, Request: true}
	mux.HandleIdx(actionRequest, diam.HandlerFunc(activate))
	// The library leaves a DPR unanswered.
	mux.HandleFunc("DPR", func(conn diam.Conn, _ *diam.Message) { conn.Close() })

	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at))
	if err != nil {
		return err
	}
	stopWatching := context.AfterFunc(ctx, func() {
		log.SetOutput(io.Discard) // The library logs its own end as an error.
		_ = listener.Close()
	})
	defer stopWatching()
	if _, err := fmt.Fprintln(ready, "listening"); err != nil {
		return err
	}

	err = diam.Serve(listener, mux)
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func baselineAnswer(request *diam.Message, at netip.AddrPort, serviceID uint32) *diam.Message {
	base := func(code uint32, data datatype.Type) *diam.AVP { return diam.NewAVP(code, avp.Mbit, 0, data) }
	of3GPP := func(code uint32, data datatype.Type) *diam.AVP { return diam.NewAVP(code, avp.Mbit, vendor, data) }
	group := func(code uint32, members ...*diam.AVP) *diam.AVP { return of3GPP(code, &diam.GroupedAVP{AVP: members}) }
	type number = datatype.Unsigned32
	type octets = datatype.OctetString

	tmgi := []byte{byte(serviceID >> 16), byte(serviceID >> 8), byte(serviceID), 0x00, 0xF1, 0x10}
	avps := []*diam.AVP{
		base(avp.AuthApplicationID, number(mb2.ApplicationID)),
		base(avp.AuthSessionState, number(1)),
		base(avp.OriginHost, octets(lab.GatewayHost)),
		base(avp.OriginRealm, octets(lab.Realm)),
		base(avp.OriginStateID, number(1)),
		group(avpSupportedFeatures,
			base(avp.VendorID, number(vendor)),
			of3GPP(avpFeatureListID, number(1)),
			of3GPP(avpFeatureList, number(0))),
		group(avpBearerResponse,
			of3GPP(avpTMGI, octets(tmgi)),
			of3GPP(avpFlowIdentifier, octets("\x00\x01")),
			of3GPP(avpSessionDuration, octets("\x07\x08\x00")), // One hour.
			of3GPP(avpBearerResult, number(1)),
			of3GPP(avpBMSCAddress, datatype.Address(at.Addr().AsSlice())),
			of3GPP(avpBMSCPort, number(20000))),
		of3GPP(avpRestartCounter, number(1)),
	}

	answer := request.Answer(diam.Success)
	answer.InsertAVP(request.AVP[0]) // It is the Session-Id.
	for _, a := range avps {
		answer.AddAVP(a)
	}
	return answer
}

// startBaseline runs a program on the gateway, and waits for its first line.
func startBaseline(l *lab.Lab, program string, args ...string) (*netlab.Process, error) {
	cmd := exec.Command(program, args...) //nolint:noctx // The lab ends it.
	output, outputWriter, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer output.Close()
	cmd.Stdout = outputWriter
	cmd.Stderr = os.Stderr
	process, startErr := l.Gateway.Start(cmd)
	closeErr := outputWriter.Close() // Only the child may hold it, so that the read ends if the child does.
	if err := errors.Join(startErr, closeErr); err != nil {
		return nil, err
	}

	if _, err := output.Read(make([]byte, 64)); err != nil {
		return nil, errors.Join(fmt.Errorf("the baseline did not start: %w", err), process.Stop())
	}
	return process, nil
}
