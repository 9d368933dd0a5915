package access

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func save(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestTokenDiscoveryOrder(t *testing.T) {
	dir := t.TempDir()
	expect := func(s Settings, want string) {
		t.Helper()
		if got, err := s.Token(); got != want || err != nil {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
	t.Setenv("BEARER_TOKEN", " variable\n")
	t.Setenv("BEARER_TOKEN_FILE", save(t, dir+"/named", "named\n"))
	t.Setenv("XDG_RUNTIME_DIR", dir)
	save(t, fmt.Sprintf("%s/bt_u%d", dir, os.Geteuid()), "runtime")
	expect(Settings{TokenFile: save(t, dir+"/own", "own")}, "own")
	expect(Settings{Anonymous: true}, "")
	expect(Settings{}, "variable")
	t.Setenv("BEARER_TOKEN", " ")
	expect(Settings{}, "named")
	save(t, dir+"/named", "rotated")
	expect(Settings{}, "rotated")
	save(t, dir+"/named", "\n")
	expect(Settings{}, "runtime")
}

func TestSecretsAsEditorsSaveThem(t *testing.T) {
	for _, text := range []string{"ab", "ab \r\n \n", "\nab\n\n", "\xef\xbb\xbfab\n", "\xff\xfea\x00b\x00\r\x00\n\x00", "\xfe\xff\x00a\x00b"} {
		file := save(t, filepath.Join(t.TempDir(), "secret"), text)
		s := Settings{TokenFile: file, PasswordFile: file}
		token, tokenErr := s.Token()
		if password, err := s.Password(); token != "ab" || password != "ab" {
			t.Errorf("%q gives the token %q, %v and the password %q, %v", text, token, tokenErr, password, err)
		}
	}
}

func TestABadTokenFileIsNamedAndNotQuoted(t *testing.T) {
	dir := t.TempDir()
	for _, file := range []string{dir + "/absent", dir, save(t, dir+"/two", "s3cret\nmore"), save(t, dir+"/huge", strings.Repeat("s3cret", 20000))} {
		_, err := (&Settings{TokenFile: file}).Token()
		if !errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), file) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%s gives %v", file, err)
		}
	}
}

func TestTrust(t *testing.T) {
	s := Settings{TrustedHosts: []string{"*.site.example", "one.example:8443", "[::1]"}}
	for to, want := range map[string]bool{
		"HOME.example:443": true, "home.example:444": false,
		"a.b.site.example:1": true, "site.example:1": false, "badsite.example:1": false, "a.site.example.other:1": false,
		"one.example:8443": true, "one.example:443": false, "[::1]:1094": true,
	} {
		if s.Trusts("home.example:443", to) != want {
			t.Errorf("trust in %s should be %v", to, want)
		}
	}
}
