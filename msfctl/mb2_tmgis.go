package msfctl

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/tmgimap"
)

// mb2Result is what an MB2 answer says of one TMGI or bearer.
type mb2Result struct {
	TMGI    tmgimap.TMGI `json:"tmgi"`
	Flow    *uint16      `json:"flow,omitempty"`
	Address string       `json:"address,omitempty"`
	// Address6 is the second address, if the gateway has one of each IP version.
	Address6 string `json:"address6,omitempty"`
	// Lifetime is in seconds.
	Lifetime int    `json:"lifetime,omitempty"`
	Result   string `json:"result"`
	// FEC and ROHC say whether each request for them was granted.
	FEC  []string `json:"fec,omitempty"`
	ROHC []string `json:"rohc,omitempty"`
}

func (r mb2Result) lifetimeText() string { return blankIfZero(time.Duration(r.Lifetime) * time.Second) }

func (m *mb2Tool) allocateCommand() *cobra.Command {
	var refresh []tmgimap.TMGI
	var count uint32
	cmd := &cobra.Command{
		Use:               "allocate [COUNT]",
		Short:             "Allocate TMGIs, one by default, or refresh them",
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	cmd.Args = positionalArgs(0, parsedValue(&count, config.Number[uint32](1, mb2.MaxTMGIs)))
	cmd.Flags().Var(listValue(&refresh, mb2.MaxTMGIs, tmgimap.Parse), "refresh", "extend the lifetime of these `TMGIS`")

	cmd.RunE = m.withMB2(func(ctx context.Context, cmd *cobra.Command, c *mb2.Client) error {
		if count == 0 && len(refresh) == 0 {
			count = 1
		}
		granted, err := c.Allocate(ctx, count, refresh...)
		if len(granted.TMGIs) == 0 {
			return err
		}

		// The TMGIs of a partial grant are allocated, so they are printed although the command fails.
		var results []mb2Result
		rows := table{{"TMGI", "HEX", "LIFETIME"}}
		for _, tmgi := range granted.TMGIs {
			result := mb2Result{
				TMGI:     tmgi,
				Lifetime: int(granted.Lifetime.Seconds()),
				Result:   mb2.AllocationSuccess.String(),
			}
			results = append(results, result)
			rows.add(tmgi.String(), tmgi.Hex(), result.lifetimeText())
		}
		if err != nil {
			requested := int(count) + len(refresh)
			reason := granted.Result &^ mb2.AllocationSuccess
			err = fmt.Errorf("only %d of %d were granted, and the rest refused: %s", len(results), requested, reason)
		}
		printErr := printResult(m.tool, cmd, results, rows)
		return errors.Join(err, printErr)
	})
	return cmd
}

func (m *mb2Tool) releaseCommand() *cobra.Command {
	var tmgis []tmgimap.TMGI
	cmd := &cobra.Command{
		Use:               "release TMGI...",
		Short:             "Release TMGIs, and end their bearers",
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	releaseAll := cmd.Flags().Bool("all", false, "release every TMGI that this peer holds")
	cmd.Args = func(_ *cobra.Command, args []string) error {
		// An empty list means "all" on the wire, so it must never come about by accident.
		hasTMGIs := len(args) > 0
		if *releaseAll == hasTMGIs {
			return errors.New("give either TMGIs or --all")
		}
		for _, text := range args {
			if err := listValue(&tmgis, mb2.MaxTMGIs, tmgimap.Parse).Set(text); err != nil {
				return err
			}
		}
		return nil
	}

	cmd.RunE = m.withMB2(func(ctx context.Context, cmd *cobra.Command, c *mb2.Client) error {
		answer, err := c.Do(ctx, mb2.Request{Deallocation: &mb2.Deallocation{TMGIs: tmgis}})
		if err != nil {
			return err
		}
		return m.printDeallocations(cmd, answer)
	})
	return cmd
}

// printDeallocations prints the result for each TMGI, and returns an error if any was refused.
func (m *mb2Tool) printDeallocations(cmd *cobra.Command, answer *mb2.Answer) error {
	var refused error
	results := []mb2Result{}
	rows := table{{"TMGI", "RESULT"}}
	for _, item := range answer.Deallocations {
		results = append(results, mb2Result{TMGI: item.TMGI, Result: item.Result.String()})
		rows.add(item.TMGI.String(), item.Result.String())
		if item.Result != mb2.DeallocationSuccess {
			refused = &mb2.RefusedError[mb2.DeallocationResult]{Result: item.Result}
		}
	}
	printErr := printResult(m.tool, cmd, results, rows)
	return errors.Join(refused, printErr)
}
