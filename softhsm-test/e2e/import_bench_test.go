package e2e

import (
	"bufio"
	"crypto/rand"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/keyward/keyward/internal/testkit/samltest"
	"github.com/keyward/keyward/internal/testkit/testenv"
	"github.com/keyward/keyward/signer/client"
)

// The count in -benchtime Nx is the size of these benchmarks' input.

func BenchmarkImportRows(b *testing.B) {
	dir := testenv.ShortDir(b)
	file := writeLines(b, filepath.Join(dir, "people.csv"), "username,mail,displayName,password,totp_secret,name_id:https://x.example.org/sp\n",
		func(line []byte, i int) []byte {
			hash := base64.StdEncoding.EncodeToString([]byte(rand.Text()[:24]))
			return fmt.Appendf(line, "user%d,user%[1]d@example.org,User %[1]d,{SSHA}%s,%s,%s\n", i, hash, rand.Text(), rand.Text())
		})
	serveForBenchmark(b, dir, "")
	b.ResetTimer()
	out, err := command(b.Context(), "keyward", "subscriber", "import", file, "--socket", filepath.Join(dir, "a", "admin.sock")).CombinedOutput()
	if err != nil || !strings.Contains(string(out), fmt.Sprint("\n", b.N, " imported")) {
		b.Fatalf("%v: %.500s", err, out)
	}
	b.ReportMetric(b.Elapsed().Seconds(), "s")
}

func BenchmarkBreachedListMemory(b *testing.B) {
	dir := testenv.ShortDir(b)
	file := writeLines(b, filepath.Join(dir, "list.txt"), "", func(line []byte, i int) []byte {
		var hash [20]byte
		binary.BigEndian.PutUint64(hash[:], math.MaxUint64/uint64(b.N)*uint64(i))
		return append(hex.AppendEncode(line, hash[:]), ":12\r\n"...)
	})
	pid, started := serveForBenchmark(b, dir, fmt.Sprintf("[passwords]\nbreached_list = %q\n", file))
	for processField(b, pid, "io", "rchar") < 45*b.N { // until the daemon has read the whole list
		time.Sleep(100 * time.Millisecond)
	}
	b.ReportMetric(started.Seconds(), "s-to-start")
	b.ReportMetric(float64(processField(b, pid, "status", "VmHWM"))*1024/1e6, "peak-MB")
}

func BenchmarkImportAggregate(b *testing.B) {
	dir, key := testenv.ShortDir(b), samltest.RSAKey(2048)
	entities := []string{key.Template("")}
	for i := range b.N {
		sp := samltest.SP{Host: fmt.Sprintf("sp%d.example.org", i), SigningKeys: slices.Repeat([]*samltest.Key{key}, 7), EncryptionKey: key, Required: []string{"mail"}}
		entities = append(entities, sp.Metadata())
	}
	signed, err := key.Sign(samltest.Aggregate("", entities...))
	file, signer := filepath.Join(dir, "federation.xml"), filepath.Join(dir, "federation.pem")
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: key.Certificate})
	if err := errors.Join(err, os.WriteFile(file, []byte(signed), 0o600), os.WriteFile(signer, certificate, 0o600)); err != nil {
		b.Fatal(err)
	}
	pid, _ := serveForBenchmark(b, dir, "")
	b.ResetTimer()
	out, err := command(b.Context(), "keyward", "relying-party", "import", file, "--signer", signer, "--socket", filepath.Join(dir, "a", "admin.sock")).CombinedOutput()
	if err != nil || !strings.Contains(string(out), fmt.Sprint(b.N, " imported, 0 skipped")) {
		b.Fatalf("%v: %.500s", err, out)
	}
	b.ReportMetric(b.Elapsed().Seconds(), "s")
	b.ReportMetric(float64(len(signed))/1e6, "file-MB")
	b.ReportMetric(float64(processField(b, pid, "status", "VmHWM"))*1024/1e6, "peak-MB")
}

func processField(b *testing.B, pid int, file, name string) (n int) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	_, rest, _ := strings.Cut(string(text), name+":")
	if _, failure := fmt.Sscan(rest, &n); failure != nil {
		b.Fatal(err, failure)
	}
	return n
}

func writeLines(b *testing.B, path, header string, line func([]byte, int) []byte) string {
	f, err := os.Create(path)
	if err != nil {
		b.Fatal(err)
	}
	w := bufio.NewWriterSize(f, 1<<20)
	_, _ = w.WriteString(header) // Flush reports any failure
	for i := range b.N {
		_, _ = w.Write(line(w.AvailableBuffer(), i))
	}
	if err := errors.Join(w.Flush(), f.Close()); err != nil {
		b.Fatal(err)
	}
	return path
}

func serveForBenchmark(b *testing.B, dir, config string) (pid int, started time.Duration) {
	home := filepath.Join(dir, "a")
	if out, err := command(b.Context(), "keyward", "dev", "--dir", home, "--no-serve").CombinedOutput(); err != nil {
		b.Fatalf("%v: %s", err, out)
	}
	path := filepath.Join(home, "keyward.toml")
	text, err := os.ReadFile(path)
	if err := errors.Join(err, os.WriteFile(path, withSettings(text, config), 0o600)); err != nil {
		b.Fatal(err)
	}
	daemon, begun := command(b.Context(), "keyward", "dev", "--dir", home), time.Now()
	if err := daemon.Start(); err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _, _ = daemon.Process.Signal(syscall.SIGTERM), daemon.Wait() })
	probe := client.New(filepath.Join(home, "signer.sock"))
	defer probe.Close()
	for probe.Health(b.Context()) != nil {
		if time.Sleep(10 * time.Millisecond); time.Since(begun) > time.Minute {
			b.Fatal("the daemon did not start")
		}
	}
	return daemon.Process.Pid, time.Since(begun)
}

// withSettings adds a table at the end of a config, or replaces its profile.
func withSettings(config []byte, settings string) []byte {
	if strings.HasPrefix(settings, "profile =") {
		return regexp.MustCompile(`(?m)^profile =.*`).ReplaceAllLiteral(config, []byte(settings))
	}
	return append(config, "\n"+settings...)
}
