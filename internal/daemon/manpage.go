package daemon

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const manPageEnd = `.SH EXIT STATUS
0 on success, 2 for bad usage or configuration, and 1 otherwise.
.SH SEE ALSO
The manual is in
.IR share/doc/msf ,
under
.I /usr
or
.IR /usr/local .
`

// manPageCommand returns the hidden command with which the package build makes a manual page. The page
// comes from the same texts as the help, so the two cannot differ.
func manPageCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "man-page DATE",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: Action(func(cmd *cobra.Command) error {
			date := cmd.Flags().Arg(0)
			_, err := io.WriteString(cmd.OutOrStdout(), manPage(cmd.Root(), date))
			return err
		}),
	}
}

// manPage describes a program and all its commands in one page.
func manPage(root *cobra.Command, date string) string {
	root.InitDefaultHelpFlag()
	root.InitDefaultVersionFlag()

	var page strings.Builder
	fmt.Fprintf(&page, ".TH %s 1 %q \"MSF %s\" \"MSF manual\"\n", strings.ToUpper(root.Name()), date,
		roff(root.Version))
	page.WriteString(".nh\n.ad l\n") // These turn off hyphenation and justification.
	fmt.Fprintf(&page, ".SH NAME\n%s \\- %s\n", root.Name(), roff(root.Short))
	fmt.Fprintf(&page, ".SH SYNOPSIS\n.B %s\n", roff(root.UseLine()))
	page.WriteString(".SH DESCRIPTION\n" + manText(root))
	page.WriteString(".SH OPTIONS\n" + manFlags(root))
	page.WriteString(".SH COMMANDS\n" + manCommands(root))
	page.WriteString(manPageEnd)
	return page.String()
}

func manCommands(parent *cobra.Command) string {
	var page strings.Builder
	for _, cmd := range parent.Commands() {
		if !cmd.IsAvailableCommand() {
			continue
		}
		fmt.Fprintf(&page, ".SS %s\n", roff(strings.TrimSuffix(cmd.UseLine(), " [flags]")))
		if cmd.Name() == "completion" {
			page.WriteString("Print the completion script for a shell: bash, zsh, fish or powershell.\n")
		} else {
			page.WriteString(manText(cmd) + manFlags(cmd) + manCommands(cmd))
		}
	}
	return page.String()
}

func manText(cmd *cobra.Command) string {
	text := roff(cmd.Short) + ".\n"
	if cmd.Long != "" {
		text = strings.ReplaceAll(roff(strings.TrimSpace(cmd.Long)), "\n\n", "\n.PP\n") + "\n"
	}
	if cmd.Example != "" {
		text += ".PP\n.EX\n" + roff(cmd.Example) + "\n.EE\n"
	}
	return text
}

func manFlags(cmd *cobra.Command) string {
	var list strings.Builder
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		if f.Hidden {
			return
		}
		names := "--" + f.Name
		if f.Shorthand != "" {
			names = "-" + f.Shorthand + ", " + names
		}
		value, usage := pflag.UnquoteUsage(f)
		switch f.DefValue {
		case "", "false", "0", "0s", "[]":
		default:
			usage += " (default " + f.DefValue + ")"
		}
		fmt.Fprintf(&list, ".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff(names), roff(value), roff(usage))
	})
	return list.String()
}

// roff keeps text from being read as markup.
func roff(text string) string {
	escaper := strings.NewReplacer(
		`\`, `\e`,
		"-", `\-`,
		"'", `\(aq`,
		`"`, `\(dq`,
		"`", `\(ga`,
		"~", `\(ti`,
		"\n.", "\n\\&.",
	)
	// The added newline makes the rule for a dot at the start of a line apply to the first line too.
	return strings.TrimPrefix(escaper.Replace("\n"+text), "\n")
}
