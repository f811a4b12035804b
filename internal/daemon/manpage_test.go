package daemon

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/test/check"
)

func TestAManPageHasEveryCommandAndKeepsTextAsText(t *testing.T) {
	run := func(*cobra.Command, []string) {}
	root := &cobra.Command{Use: "tool", Short: "Do things", Version: "1.0~rc1"}
	group := &cobra.Command{Use: "group", Short: "Several"}
	leaf := &cobra.Command{Use: "leaf NAME", Long: ".so file\n'quoted' \\fB\n\n.more", Run: run}
	leaf.Flags().IntP("how-many", "n", 3, "the `COUNT`")
	group.AddCommand(leaf)
	root.AddCommand(group, manPageCommand())

	page := manPage(root, "2026-01-02")
	check.Contains(t, page, `.TH TOOL 1 "2026-01-02" "MSF 1.0\(tirc1"`, `\-\-version`, ".SS tool group leaf NAME\n",
		"\n\\&.so file\n\\(aqquoted\\(aq \\efB\n.PP\n\\&.more\n",
		`\fB\-n, \-\-how\-many\fR \fICOUNT\fR`+"\nthe COUNT (default 3)\n")
	check.Equal(t, "a hidden command is shown", strings.Contains(page, `man\-page`), false)
}
