package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func completionCommand() *cobra.Command {
	return &cobra.Command{
		Use:       "completion bash|zsh|fish",
		Short:     "Print a script that completes commands and flags in a shell",
		Example:   "  source <(pfcfs completion bash)\n  pfcfs completion fish > ~/.config/fish/completions/pfcfs.fish",
		Args:      takes("SHELL"),
		ValidArgs: []string{"bash", "zsh", "fish"},
		RunE: func(cmd *cobra.Command, args []string) error {
			root, out := cmd.Root(), cmd.OutOrStdout()
			switch args[0] {
			case "bash":
				return root.GenBashCompletionV2(out, true)
			case "zsh":
				return root.GenZshCompletion(out)
			case "fish":
				return root.GenFishCompletion(out, true)
			}
			return usagef("unknown shell %q: give bash, zsh or fish", args[0])
		},
	}
}

func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "manual",
		Short:   "Print the man page",
		Example: "  pfcfs manual | man -l -",
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			var page strings.Builder
			root := cmd.Root()
			fmt.Fprintf(&page, manualHead, roff(thisBuild().Version), roff(strings.ToLower(root.Short[:1])+root.Short[1:]), roff(root.Example))
			describeCommands(&page, root)
			page.WriteString(manualTail)
			_, err := io.WriteString(cmd.OutOrStdout(), page.String())
			return err
		},
	}
}

const manualHead = `.nr HY 0
.TH PFCFS 1 "" "pfcfs %s" "User Commands"
.ad l
.SH NAME
pfcfs \- %s
.SH SYNOPSIS
.B pfcfs
.I command
.RI [ flags ]
.RI [ arguments ]
.br
.B mount \-t pfcfs
.I origin mountpoint
.RB [ \-o
.IR options ]
.SH DESCRIPTION
pfcfs mounts HTTP, WebDAV, XRootD, S3, Pelican or local data as a read-only
FUSE file system, and keeps the blocks that are read on local disks.
.PP
.EX
%s
.EE
.SH COMMANDS
`

const manualTail = `.SH EXIT STATUS
0 for success, 1 for a failure, 2 for wrong usage.
.B pfcfs run
ends with its command's status.
.SH FILES
.TP
.I /etc/pfcfs/NAME.toml
The configuration of the systemd unit pfcfs@NAME.
.TP
.I /usr/share/doc/pfcfs/docs
The full manual, with the configuration keys and the options for fstab.
.SH SEE ALSO
.BR fstab (5),
.BR fuse (4),
.BR mount (8)
`

func describeCommands(page io.Writer, parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if !cmd.IsAvailableCommand() {
			continue
		}
		if cmd.HasSubCommands() {
			describeCommands(page, cmd)
			continue
		}
		text := cmd.Long
		if text == "" {
			text = cmd.Short + "."
		}
		fmt.Fprintf(page, ".SS %s\n%s\n", roff(parent.CommandPath()+" "+cmd.Use), strings.ReplaceAll(roff(text), "\n\n", "\n.PP\n"))
		cmd.Flags().VisitAll(func(flag *pflag.Flag) { describeFlag(page, flag) })
		fmt.Fprintf(page, ".PP\n.EX\n%s\n.EE\n", roff(cmd.Example))
	}
}

func describeFlag(page io.Writer, flag *pflag.Flag) {
	if flag.Hidden || flag.Name == "help" {
		return
	}
	names := "--" + flag.Name
	if flag.Shorthand != "" {
		names = "-" + flag.Shorthand + ", " + names
	}
	value, usage := pflag.UnquoteUsage(flag)
	switch flag.DefValue {
	case "", "0", "0s", "false", "[]":
	default:
		usage += " (default " + flag.DefValue + ")"
	}
	fmt.Fprintf(page, ".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff(names), roff(value), roff(usage))
}

// roff keeps text from being read as requests, and leaves flags and examples fit to paste.
func roff(text string) string {
	text = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "~", `\(ti`, "\n.", "\n\\&.").Replace(text)
	if strings.HasPrefix(text, ".") {
		return `\&` + text
	}
	return text
}
