package msfctl

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/tmgimap"
)

// The most that MB2 can carry.
const (
	maxSAIs  = 256
	maxCells = 4096
)

// defaultVoiceQoS is the QoS of one talk group.
func defaultVoiceQoS() *mb2.QoS { return &mb2.QoS{QCI: 65, GuaranteedBitrate: 64000, Priority: 5} }

// addBearerFlags adds what both an activation and a modification can give.
func addBearerFlags(flags *pflag.FlagSet, request *mb2.BearerRequest) {
	flags.Var(listValue(&request.SAIs, maxSAIs, config.Number[uint16](0, 65535)), "sai",
		"the service `AREAS`, such as 1,2; 0 is everywhere")
	flags.Var(listValue(&request.Cells, maxCells, parseCell), "cell", "the LTE `CELLS`, such as 00000A1-001-01")
	flags.Var(parsedValue(&request.QoS.Priority, config.Number[uint8](1, 15)), "priority",
		"the ARP priority `LEVEL`, from 1, the highest, to 15")
	flags.BoolVar(&request.QoS.MayPreempt, "may-preempt", false, "the bearer may pre-empt other bearers")
	flags.BoolVar(&request.QoS.Protected, "protected", false, "other bearers may not pre-empt this one")
	flags.Var(fecValue(request), "fec", "ask for FEC with the SDP in this `FILE`")
	flags.Var(rohcValue(request), "rohc", "ask for ROHC with a `PROFILE=RULE`; may be repeated")
}

func fecValue(request *mb2.BearerRequest) *flagValue {
	return &flagValue{set: func(path string) error {
		sdp, err := config.ReadText(path)
		if err != nil {
			return err
		}
		if len(sdp) == 0 {
			return errors.New("the file is empty")
		}
		request.FEC = bytes.ReplaceAll(sdp, []byte("\n"), []byte("\r\n"))
		return nil
	}}
}

func rohcValue(request *mb2.BearerRequest) *flagValue {
	return &flagValue{set: func(text string) error {
		profileText, rule, found := strings.Cut(text, "=")
		profile, err := config.Number[uint32](1, 65535)(profileText)
		if !found || err != nil {
			return errors.New(`want PROFILE=RULE, such as "1=permit out 17 from any to 239.1.1.1 5004"`)
		}
		request.ROHC = append(request.ROHC, mb2.ROHCRequest{Profile: profile, Flows: []string{rule}})
		return nil
	}}
}

func (m *mb2Tool) activateCommand() *cobra.Command {
	request := mb2.BearerRequest{QoS: defaultVoiceQoS()}
	cmd := &cobra.Command{
		Use:               "activate [TMGI]",
		Short:             "Start a bearer, on a new TMGI unless one is given",
		ValidArgsFunction: cobra.NoFileCompletions,
		Args:              positionalArgs(0, tmgiValue(&request.TMGI)),
		Example:           "  msfctl mb2 --origin-host test.example.net activate --sai 1",
	}
	flags := cmd.Flags()
	addBearerFlags(flags, &request)
	flags.Var(parsedValue(&request.QoS.QCI, config.Number[uint8](1, 254)), "qci", "the QoS `CLASS`")
	flags.Var(parsedValue(&request.QoS.GuaranteedBitrate, parseBitrate), "bitrate",
		"the guaranteed `RATE`, such as 64kbit/s")
	flags.Var(parsedValue(&request.QoS.MaxBitrate, parseBitrate), "max-bitrate",
		"the maximum `RATE`, by default the guaranteed one")
	flags.Var(parsedValue(&request.StartTime, parseStart), "start",
		"start at this `TIME`, as in RFC 3339, or after a delay such as 90s")
	cmd.MarkFlagsOneRequired("sai", "cell")

	cmd.RunE = m.withMB2(func(ctx context.Context, cmd *cobra.Command, c *mb2.Client) error {
		if request.QoS.MaxBitrate == 0 {
			request.QoS.MaxBitrate = request.QoS.GuaranteedBitrate
		}
		answer, err := c.Activate(ctx, request)
		if err != nil {
			return err
		}
		return m.printBearer(cmd, answer)
	})
	return cmd
}

func (m *mb2Tool) modifyCommand() *cobra.Command {
	request := mb2.BearerRequest{Flow: new(uint16), QoS: &mb2.QoS{}}
	cmd := &cobra.Command{
		Use:               "modify TMGI FLOW",
		Short:             "Change a bearer's area, priority, FEC or ROHC",
		ValidArgsFunction: cobra.NoFileCompletions,
		Args:              positionalArgs(2, tmgiValue(&request.TMGI), flowValue(request.Flow)),
	}
	addBearerFlags(cmd.Flags(), &request)
	cmd.MarkFlagsOneRequired("sai", "cell", "priority", "fec", "rohc")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if request.QoS.Priority != 0 {
			return nil
		}
		if request.QoS.MayPreempt || request.QoS.Protected {
			return errors.New("--may-preempt and --protected need --priority")
		}
		request.QoS = nil // The bearer keeps its QoS.
		return nil
	}

	cmd.RunE = m.withMB2(func(ctx context.Context, cmd *cobra.Command, c *mb2.Client) error {
		answer, err := c.Modify(ctx, request)
		if err != nil {
			return err
		}
		return m.printBearer(cmd, answer)
	})
	return cmd
}

func (m *mb2Tool) deactivateCommand() *cobra.Command {
	var tmgi tmgimap.TMGI
	var flow uint16
	return &cobra.Command{
		Use:               "deactivate TMGI FLOW",
		Short:             "End a bearer, and keep its TMGI",
		ValidArgsFunction: cobra.NoFileCompletions,
		Args:              positionalArgs(2, tmgiValue(&tmgi), flowValue(&flow)),
		RunE: m.withMB2(func(ctx context.Context, cmd *cobra.Command, c *mb2.Client) error {
			if err := c.Deactivate(ctx, tmgi, flow); err != nil {
				return err
			}
			return m.printBearer(cmd, mb2.BearerResponse{TMGI: tmgi, Flow: &flow, Result: mb2.BearerSuccess})
		}),
	}
}

func (m *mb2Tool) printBearer(cmd *cobra.Command, answer mb2.BearerResponse) error {
	result := mb2Result{
		TMGI:     answer.TMGI,
		Flow:     answer.Flow,
		Address:  blankIfZero(answer.Address),
		Lifetime: int(answer.Lifetime.Seconds()),
		Result:   answer.Result.String(),
	}
	if answer.SecondAddress.IsValid() {
		result.Address6 = netip.AddrPortFrom(answer.SecondAddress, answer.Address.Port()).String()
	}
	for _, protocol := range answer.Protocols {
		if protocol.FEC != 0 {
			name := resultName(uint32(protocol.FEC), "scheme not supported", "invalid SDP", "system error")
			result.FEC = append(result.FEC, name)
		}
		if protocol.ROHC != 0 {
			name := resultName(uint32(protocol.ROHC), "profile not supported", "system error")
			result.ROHC = append(result.ROHC, name)
		}
	}

	var flow string
	if answer.Flow != nil {
		flow = fmt.Sprint(*answer.Flow)
	}
	rows := table{{"TMGI", "FLOW", "MEDIA-ADDRESS", "LIFETIME", "RESULT", "FEC", "ROHC"}}
	addresses := joinAddresses(result.Address, result.Address6)
	rows.add(blankIfZero(result.TMGI), flow, addresses, result.lifetimeText(), result.Result,
		joinCommas(result.FEC), joinCommas(result.ROHC))
	return printResult(m.tool, cmd, result, rows)
}

// resultName names the lowest bit that is set in a FEC-Result or a ROHC-Result. The two share their first
// four bits, and the caller names the later ones.
func resultName(result uint32, laterBits ...string) string {
	names := append([]string{"success", "trying", "authorization rejected", "resources exceeded"}, laterBits...)
	bit := bits.TrailingZeros32(result)
	if bit < len(names) {
		return names[bit]
	}
	return fmt.Sprintf("%#x", result)
}

func parseCell(text string) (mb2.Cell, error) {
	idText, plmnText, _ := strings.Cut(text, "-")
	id, idErr := strconv.ParseUint(idText, 16, 28)
	plmn, plmnErr := tmgimap.ParsePLMN(plmnText)
	if idErr != nil || plmnErr != nil {
		return mb2.Cell{}, errors.New("want up to 7 hex digits and a PLMN, such as 00000A1-001-01")
	}
	return mb2.Cell{PLMN: plmn, ID: uint32(id)}, nil
}

func parseBitrate(text string) (uint32, error) {
	rate, err := config.Bitrate(text)
	if err != nil {
		return 0, err
	}
	if rate > math.MaxUint32 {
		return 0, fmt.Errorf("MB2 can ask for at most %d bit/s", uint32(math.MaxUint32))
	}
	return uint32(rate), nil
}

func parseStart(text string) (time.Time, error) {
	if wait, err := time.ParseDuration(text); err == nil {
		return time.Now().Add(wait), nil
	}
	at, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return at, errors.New("want a time such as 2030-01-31T18:00:00Z, or a delay such as 90s")
	}
	return at, nil
}
