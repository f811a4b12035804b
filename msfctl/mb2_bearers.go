package msfctl

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/bits"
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

// voice is the QoS of one talk group.
func voice() *mb2.QoS { return &mb2.QoS{QCI: 65, GuaranteedBitrate: 64000, Priority: 5} }

// bearerFlags adds what both an activation and a modification can give.
func bearerFlags(flags *pflag.FlagSet, r *mb2.BearerRequest) {
	flags.Var(listed(&r.SAIs, maxSAIs, config.Number[uint16](0, 65535)), "sai", "the service `AREAS`, such as 1,2; 0 is everywhere")
	flags.Var(listed(&r.Cells, maxCells, parseCell), "cell", "the LTE `CELLS`, such as 00000A1-001-01")
	flags.Var(parsed(&r.QoS.Priority, config.Number[uint8](1, 15)), "priority", "the ARP `LEVEL`, from 1, the highest, to 15")
	flags.BoolVar(&r.QoS.MayPreempt, "may-preempt", false, "the bearer may displace others")
	flags.BoolVar(&r.QoS.Protected, "protected", false, "others may not displace it")
	flags.Var(&value{set: func(path string) (err error) {
		sdp, err := config.ReadText(path)
		r.FEC = []byte(strings.ReplaceAll(string(sdp), "\n", "\r\n"))
		if err == nil && len(sdp) == 0 {
			err = errors.New("the file is empty")
		}
		return err
	}}, "fec", "ask for FEC with the SDP in this `FILE`")
	flags.Var(&value{set: func(text string) error {
		profile, rule, found := strings.Cut(text, "=")
		n, err := config.Number[uint32](1, 65535)(profile)
		if !found || err != nil {
			return errors.New(`want PROFILE=RULE, such as "1=permit out 17 from any to 239.1.1.1 5004"`)
		}
		r.ROHC = append(r.ROHC, mb2.ROHCRequest{Profile: n, Flows: []string{rule}})
		return nil
	}}, "rohc", "ask for ROHC with a `PROFILE=RULE`; may be repeated")
}

func (s *server) activate() *cobra.Command {
	r := mb2.BearerRequest{QoS: voice()}
	cmd := &cobra.Command{
		Use: "activate [TMGI]", Short: "Start a bearer, on a new TMGI unless one is given", ValidArgsFunction: cobra.NoFileCompletions,
		Args: arguments(0, tmgiValue(&r.TMGI)), Example: "  msfctl mb2 --origin-host test.example.net activate --sai 1",
	}
	flags := cmd.Flags()
	bearerFlags(flags, &r)
	flags.Var(parsed(&r.QoS.QCI, config.Number[uint8](1, 254)), "qci", "the QoS `CLASS`")
	flags.Var(parsed(&r.QoS.GuaranteedBitrate, parseBitrate), "bitrate", "the guaranteed `RATE`, such as 64kbit/s")
	flags.Var(parsed(&r.QoS.MaxBitrate, parseBitrate), "max-bitrate", "the maximum `RATE`, by default the guaranteed one")
	flags.Var(parsed(&r.StartTime, parseStart), "start", "start at this `TIME`, as in RFC 3339, or after so long, such as 90s")
	cmd.MarkFlagsOneRequired("sai", "cell")
	cmd.RunE = s.withMB2(func(ctx context.Context, cmd *cobra.Command, c *mb2.Client) error {
		if r.QoS.MaxBitrate == 0 {
			r.QoS.MaxBitrate = r.QoS.GuaranteedBitrate
		}
		answer, err := c.Activate(ctx, r)
		return s.showBearer(cmd, answer, err)
	})
	return cmd
}

func (s *server) modify() *cobra.Command {
	r := mb2.BearerRequest{Flow: new(uint16), QoS: &mb2.QoS{}}
	cmd := &cobra.Command{
		Use: "modify TMGI FLOW", Short: "Change a bearer's area, priority, FEC or ROHC", ValidArgsFunction: cobra.NoFileCompletions,
		Args: arguments(2, tmgiValue(&r.TMGI), flowValue(r.Flow)),
	}
	bearerFlags(cmd.Flags(), &r)
	cmd.MarkFlagsOneRequired("sai", "cell", "priority", "fec", "rohc")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if r.QoS.Priority == 0 && (r.QoS.MayPreempt || r.QoS.Protected) {
			return errors.New("--may-preempt and --protected go with --priority")
		} else if r.QoS.Priority == 0 {
			r.QoS = nil
		}
		return nil
	}
	cmd.RunE = s.withMB2(func(ctx context.Context, cmd *cobra.Command, c *mb2.Client) error {
		answer, err := c.Modify(ctx, r)
		return s.showBearer(cmd, answer, err)
	})
	return cmd
}

func (s *server) deactivate() *cobra.Command {
	var tmgi tmgimap.TMGI
	var flow uint16
	return &cobra.Command{
		Use: "deactivate TMGI FLOW", Short: "End a bearer, and keep its TMGI", ValidArgsFunction: cobra.NoFileCompletions,
		Args: arguments(2, tmgiValue(&tmgi), flowValue(&flow)),
		RunE: s.withMB2(func(ctx context.Context, cmd *cobra.Command, c *mb2.Client) error {
			return s.showBearer(cmd, mb2.BearerResponse{TMGI: tmgi, Flow: &flow, Result: mb2.BearerSuccess}, c.Deactivate(ctx, tmgi, flow))
		}),
	}
}

func (s *server) showBearer(cmd *cobra.Command, b mb2.BearerResponse, refused error) error {
	if refused != nil {
		return refused
	}
	o := outcome{TMGI: b.TMGI, Flow: b.Flow, Address: orBlank(b.Address), Lifetime: int(b.Lifetime.Seconds()), Result: b.Result.String()}
	for _, p := range b.Protocols {
		if p.FEC != 0 {
			o.FEC = append(o.FEC, firstBit(uint32(p.FEC), "scheme not supported", "invalid SDP", "system error"))
		}
		if p.ROHC != 0 {
			o.ROHC = append(o.ROHC, firstBit(uint32(p.ROHC), "profile not supported", "system error"))
		}
	}
	flow := ""
	if b.Flow != nil {
		flow = fmt.Sprint(*b.Flow)
	}
	return show(s.tool, cmd, o, table{
		{"TMGI", "FLOW", "ADDRESS", "LIFETIME", "RESULT", "FEC", "ROHC"},
		{orBlank(o.TMGI), flow, o.Address, o.lifetime(), o.Result, join(o.FEC), join(o.ROHC)},
	})
}

// firstBit names a FEC-Result or a ROHC-Result, which differ after their fourth bit.
func firstBit(result uint32, later ...string) string {
	names := append([]string{"success", "trying", "authorization rejected", "resources exceeded"}, later...)
	bit := bits.TrailingZeros32(result)
	if bit < len(names) {
		return names[bit]
	}
	return fmt.Sprintf("%#x", result)
}

func parseCell(text string) (mb2.Cell, error) {
	id, plmn, _ := strings.Cut(text, "-")
	n, notHex := strconv.ParseUint(id, 16, 28)
	p, notPLMN := tmgimap.ParsePLMN(plmn)
	if notHex != nil || notPLMN != nil {
		return mb2.Cell{}, errors.New("want up to 7 hex digits and a PLMN, such as 00000A1-001-01")
	}
	return mb2.Cell{PLMN: p, ID: uint32(n)}, nil
}

func parseBitrate(text string) (uint32, error) {
	rate, err := config.Bitrate(text)
	if err == nil && rate > math.MaxUint32 {
		err = fmt.Errorf("MB2 can ask for at most %d bit/s", uint32(math.MaxUint32))
	}
	return uint32(rate), err
}

func parseStart(text string) (time.Time, error) {
	if wait, err := time.ParseDuration(text); err == nil {
		return time.Now().Add(wait), nil
	}
	at, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return at, errors.New("want a time such as 2030-01-31T18:00:00Z, or a wait such as 90s")
	}
	return at, nil
}
