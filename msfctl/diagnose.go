package msfctl

import (
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/tmgimap"
)

func (t *tool) diagnoseCommand() *cobra.Command {
	var tmgi tmgimap.TMGI
	var flow uint16
	window := time.Second
	cmd := &cobra.Command{
		Use: "diagnose TMGI [FLOW]", Short: "Follow a TMGI's media from its peer to each leg, and say where it stops",
		Long: "Diagnose follows each bearer of a TMGI from its peer to its last leg, and watches the\n" +
			"counters for a moment. It says where media stops, and why. It exits with 1 on a fault.",
		Args: positionalArgs(1, tmgiValue(&tmgi), flowValue(&flow)), ValidArgsFunction: t.completeTMGI(),
	}
	cmd.Flags().Var(parsedValue(&window, config.Duration(10*time.Millisecond, 20*time.Second)), "window",
		"how long to watch the counters, as a `DURATION`")

	cmd.RunE = t.withAPI(func(cmd *cobra.Command, c *client) error {
		query := url.Values{"window": {window.String()}}
		if flow != 0 {
			query.Set("flow", fmt.Sprint(flow))
		}
		c.timeout += window
		var diagnosis api.Diagnosis
		if err := c.get(cmd.Context(), "/tmgis/"+tmgi.String()+"/diagnosis", query, &diagnosis); err != nil {
			return err
		}
		if err := printResult(t, cmd, diagnosis, diagnosisRows(diagnosis)); err != nil {
			return err
		}
		if diagnosis.Result == api.Fault {
			return errors.New("a fault was found")
		}
		return nil
	})
	return cmd
}

func diagnosisRows(diagnosis api.Diagnosis) table {
	rows := table{{"RESULT", "FLOW", "STAGE", "FINDING"}}
	for _, step := range diagnosis.Steps {
		rows.add(string(step.Result), blankIfZero(step.Flow), step.Stage+" "+step.Name, step.Text)
		if step.Advice != "" {
			// A space keeps a cell blank, where an empty one would show a dash.
			rows.add(" ", " ", " ", "-> "+step.Advice)
		}
	}
	rows.add() // A blank line sets the summary apart.
	rows.add(diagnosis.Summary)
	return rows
}
