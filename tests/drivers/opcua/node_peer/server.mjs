// A small PLC on 127.0.0.1. Usage: node server.mjs PORT FOLDER; it stops when its input closes.
// It trusts the certificates in FOLDER/trusted/certs, and takes operator's password from PLC_PASSWORD.
import { createRequire } from "node:module";

const ua = createRequire(import.meta.url)("node-opcua");
const [port, folder] = process.argv.slice(2);
process.stdin.on("end", () => process.exit()).resume();

const server = new ua.OPCUAServer({
  host: "127.0.0.1",
  hostname: "127.0.0.1",
  port: Number(port),
  serverCertificateManager: new ua.OPCUACertificateManager({
    rootFolder: folder,
    automaticallyAcceptUnknownCertificate: false,
  }),
  userManager: {
    isValidUser: (name, password) => name === "operator" && password === process.env.PLC_PASSWORD,
  },
  serverCapabilities: {
    maxSessions: 2,
    operationLimits: { maxNodesPerRead: 3, maxNodesPerWrite: 2 },
  },
});
await server.initialize();

const space = server.engine.addressSpace;
const namespace = space.registerNamespace("urn:pilot");
const reactor = namespace.addObject({ organizedBy: space.rootFolder.objects, browseName: "Reactor" });
for (const [name, dataType, value, status, accessLevel] of [
  ["T", "Double", 330, "Good", "CurrentRead"],
  ["F", "Float", 0.25, "Good", "CurrentRead | CurrentWrite"],
  ["Speed", "Int16", 0, "Good", "CurrentRead | CurrentWrite"],
  ["Beat", "Boolean", false, "Good", "CurrentRead | CurrentWrite"],
  ["Broken", "Double", 6, "BadSensorFailure", "CurrentRead"],
  ["Doubtful", "Double", 7, "UncertainLastUsableValue", "CurrentRead"],
]) {
  namespace
    .addVariable({
      componentOf: reactor,
      nodeId: `s=${name}`,
      browseName: name,
      dataType,
      accessLevel,
      userAccessLevel: accessLevel,
    })
    .setValueFromSource({ dataType, value }, ua.StatusCodes[status]);
}
await server.start();
console.log(`RESULT ${JSON.stringify({ certificate: server.certificateFile })}`);
