package subscriberfile_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/keyward/keyward/authenticators/otp"
	"github.com/keyward/keyward/authenticators/password"
	"github.com/keyward/keyward/internal/accounts"
	"github.com/keyward/keyward/internal/accounts/importer"
	"github.com/keyward/keyward/internal/cli/subscriberfile"
	"github.com/keyward/keyward/internal/files/textfile"
	"github.com/keyward/keyward/internal/login/otptokens/otpseed"
	"github.com/keyward/keyward/internal/login/securitykeys"
)

type options = subscriberfile.Options

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type contents struct {
	Entries []subscriberfile.Entry
	Ignored []string
}

func read(text string, opts options) contents {
	return contentsOf(must(subscriberfile.Read(strings.NewReader(text), opts)))
}

func contentsOf(file *subscriberfile.File) contents {
	defer file.Close()
	all := contents{Ignored: file.Ignored}
	for i := range file.Len() {
		e, _, err := file.Entry(i)
		all.Entries = append(all.Entries, must(e, err))
	}
	return all
}

func TestEveryFormatReadsAlikeHoweverItWasSaved(t *testing.T) {
	want := []importer.Person{{
		Username: "zoë", Attributes: accounts.Attributes{"mail": {"zoe@example.org"}, "displayName": {"Müller, Zoë"}},
		PasswordHash: "{SSHA}" + strings.Repeat("A", 32),
		OTP:          []string{"otpauth://totp/?algorithm=&counter=&digits=&period=&secret=GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ"},
		NameIDs:      map[string]string{"https://a.example.org/sp": "Ab/1=", "https://b.example.org/sp": "Cd/2="},
	}, {Username: "007", Attributes: accounts.Attributes{"mail": {"bond@example.org"}, "displayName": {"Bond"}}}}
	sample := func(format string) string { return string(must(os.ReadFile("testdata/people." + format))) }
	header, rows, _ := strings.Cut(strings.NewReplacer(", ", ", ", ",", ";").Replace(sample("csv")), "\n")
	for name, text := range map[string]string{
		"csv": sample("csv"), "jsonl": sample("jsonl"), "ldif": sample("ldif"),
		"spreadsheet":  "User;;\n;;\n" + strings.ToUpper(strings.ReplaceAll(header, "_", " ")) + "\n" + rows + ";;;\n",
		"commented":    "// exported\n" + sample("jsonl"),
		"json list":    "[\n" + strings.Replace(sample("jsonl"), "\n", ",\n", 1) + "]",
		"ldif, packed": strings.Replace(sample("ldif"), "\n\ndn: uid=007", "\ndn: uid=007", 1),
	} {
		windows := strings.ReplaceAll(text, "\n", "\r\n")
		for saved, file := range map[string]contents{
			"clean":  read(text, options{}),
			"bom":    read("\ufeff"+windows, options{}),
			"utf-16": read(must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)), options{}),
			"ansi":   read(must(charmap.Windows1252.NewEncoder().String(windows)), options{Charset: "windows-1252"}),
		} {
			var got []importer.Person
			for _, e := range file.Entries {
				got = append(got, e.Person)
			}
			if !reflect.DeepEqual(got, want) || len(file.Ignored) != 1 {
				t.Errorf("%s, %s: got %+v", name, saved, file)
			}
		}
	}
}

func TestABadRowIsSkippedWithItsLineAndReason(t *testing.T) {
	const csv = "username,password,mail,enabled,name_id:sp,key_handle\nann,h1,a@x,,N1\n"
	const jsonl = `{"username":"ann","status":"ACTIVE","userAccountControl":512}` + "\n"
	const ldif = "dn: uid=ann\nuid: ann\n\ndn: uid=bo\n"
	for text, want := range map[string]string{
		csv + "ANN":         "3: line 2 has the same username in another spelling",
		csv + "ann,h2":      "3: line 2 has the same username with another password",
		csv + "ann,,b@x":    "3: line 2 has the same username with another mail",
		csv + "ann,,,,N2":   "3: line 2 has the same username with another NameID",
		csv + "bo,,,,n1":    "3: the person on line 2 has the same NameID",
		csv + "Total,,7":    "3: it looks like a spreadsheet's total",
		csv + "---":         "3: it has no username",
		csv + ",h":          "3: it has no username",
		csv + "1.23E+11":    "3: a spreadsheet has rounded its username",
		csv + "bo,,,FALSCH": "3: its enabled is neither",
		csv + "bo,,,,,AAAA": "3: a key needs",
		csv + "bo,$argon2id$v=19$m=1,t=1,p=1$a$b,,,,,x": "3: the row has",
		jsonl + `{"username":"bo"`:                      "2: it is not a valid JSON object",
		jsonl + `{"username":"bo","password":{}}`:       "2: its password has the wrong form",
		jsonl + `{"username":"bo","name_id":"x"}`:       "2: its NameID has no relying_party",
		ldif + "uid: b\nuid: bob":                       "4: it has more than one username",
		ldif + "uid: bo\nuserPassword:< file:///x":      "4: its userPassword refers to a URL",
		ldif + "uid: bo\nuserAccountControl: 0x202":     `4: its userAccountControl is "0x202"`,
		ldif + "uid: bo\nstatus: Terminated":            "4: its status is not active",
		ldif + "changetype: delete":                     "4: it is a change",
	} {
		entries := read(text, options{}).Entries
		if last := entries[len(entries)-1]; len(entries) != 2 || entries[0].Skip != "" || !strings.HasPrefix(fmt.Sprint(last.Line, ": ", last.Skip), want) {
			t.Errorf("%q: got %+v, want %q", text, entries, want)
		}
	}
}

func TestABadFileIsRefusedWhole(t *testing.T) {
	for _, c := range []struct {
		text, want string
		opts       options
	}{
		{"name,mail\nann,a@x", `column "username"`, options{}},
		{"\n", "is empty", options{}},
		{"username,mail\n", "no people", options{}},
		{"username\nzo\xeb", "line 2 is not readable", options{}},
		{"dn: a\nuid: a\n\nsearch: 2\nresult: 4 Size limit exceeded\n", "cut short", options{}},
		{"dn: a\nuid: a\n\nnsAccountLock: true\n", "has no dn", options{}},
		{"[\n{\"username\":\"a\"},\n", "neither one valid JSON", options{}},
		{"username\nann", `no column "dept"`, options{Attributes: map[string]string{"dept": "ou"}}},
		{"username,password\nann,x", "cannot be an attribute", options{Attributes: map[string]string{"password": "ou"}}},
	} {
		if _, err := subscriberfile.Read(strings.NewReader(c.text), c.opts); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: got %v, want %q", c.text, err, c.want)
		}
	}
}

func TestOptionsNameColumns(t *testing.T) {
	got := read("E-Mail;Dept\na@x;one| two\n", options{Username: "email", Split: "|", Attributes: map[string]string{"dept": "ou"}}).Entries[0].Person
	if want := (importer.Person{Username: "a@x", Attributes: accounts.Attributes{"mail": {"a@x"}, "ou": {"one", "two"}}}); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestKeycloakExport(t *testing.T) {
	credential := func(kind, secret, data string) string {
		return fmt.Sprintf(`{"type":%q,"userLabel":"blue","secretData":%s,"credentialData":%s}`, kind, must(json.Marshal(secret)), must(json.Marshal(data)))
	}
	secret := `{"value":"` + strings.Repeat("+", 42) + `8=","salt":"c2FsdHNhbHRzYWx0c2FsdA==","additionalParameters":{}}`
	entries := read(`{"realm":"r","users":[
		{"username":"ann","enabled":true,"totp":true,"attributes":{"saml.persistent.name.id.for.sp":["G-1"]},"credentials":[`+
		credential("password", secret, `{"hashIterations":27500,"algorithm":"pbkdf2-sha256","additionalParameters":{}}`)+","+
		credential("otp", `{"value":"12345678901234567890"}`, `{"subType":"totp","digits":8,"counter":0,"period":60,"algorithm":"HmacSHA256"}`)+","+
		credential("webauthn", `{}`, `{"credentialId":"AQID","counter":7,"credentialPublicKey":"pQEC"}`)+`]},
		{"username":"bo","totp":false,"credentials":[`+credential("password", secret,
		`{"hashIterations":5,"algorithm":"argon2","additionalParameters":{"hashLength":["32"],"memory":["7168"],"type":["id"],"version":["1.3"],"parallelism":["1"]}}`)+`]}]}`,
		options{}).Entries
	salt := []byte("saltsaltsaltsalt")
	for i, want := range []password.Legacy{
		{Scheme: "pbkdf2", Hash: "sha256", Cost: 27500, Salt: salt, Size: 32},
		{Scheme: "argon2id", Cost: 5, MemoryKiB: 7168, Lanes: 1, Salt: salt, Size: 32},
	} {
		if got, _, err := password.ParseLegacy(entries[i].PasswordHash); err != nil || !reflect.DeepEqual(got, want) || entries[i].Line != i+2 {
			t.Errorf("got %+v, %v from %+v", got, err, entries[i])
		}
	}
	ann := entries[0]
	if len(ann.OTP) != 1 || len(entries[1].OTP) != 0 || ann.NameIDs["sp"] != "G-1" || ann.Keys[0] != (securitykeys.Exported{ID: "AQID", PublicKey: "pQEC", Counter: 7, Name: "blue"}) {
		t.Fatalf("got %+v", entries)
	}
	if token := must(otpseed.ReadApp(ann.OTP[0])); string(token.Seed) != "12345678901234567890" || token.Params != (otp.Params{Kind: otp.TOTP, Algorithm: otp.SHA256, Digits: 8, Period: 60}) {
		t.Errorf("got %+v", token)
	}
}

func TestWhatIsTooLargeIsNotHeld(t *testing.T) {
	huge := strings.Repeat("x", 8<<20+1<<16)
	for text, want := range map[string]string{
		"{\"username\":\"a\"}\n{\"cn\":\"" + huge + "\"}\n{\"username\":\"b\"}":                 "1 a |2  it is over the limit|3 b |",
		"dn: a\nuid: a\ncn: " + huge + "\nnsAccountLock: true\n\ndn: b\nuid: b":                 "1 a it is over the limit|6 b |",
		"dn: g\nmember: " + huge + "\nobjectClass: groupOfNames\n\ndn: b\nuid: b":               "5 b some groups are too |",
		"username,cn,sn\na," + huge[:50<<10] + "\na,," + huge[:50<<10] + "\nb," + huge[:90<<10]: "2 a it is over the limit|4 b it is over the limit|",
	} {
		got := ""
		for _, e := range read(text, options{}).Entries {
			got += fmt.Sprintf("%d %s %.20s|", e.Line, e.Username, e.Skip+strings.Join(e.Notes, ""))
		}
		if got != want {
			t.Errorf("%.30q: got %q, want %q", text, got, want)
		}
	}
	list := strings.NewReader(`[{"cn":[` + strings.Repeat(`"`+huge[:1<<20]+`",`, 10) + `""]}]`)
	if _, err := subscriberfile.Read(list, options{}); !errors.Is(err, textfile.ErrTooLarge) {
		t.Errorf("a large member of a list: %v", err)
	}
}
