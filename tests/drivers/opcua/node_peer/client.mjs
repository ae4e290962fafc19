// Browses, reads, subscribes and writes. Usage: node client.mjs URL FOLDER [CERTIFICATE KEY URI]
// With a certificate it encrypts, and logs in as operator with the password in PLC_PASSWORD.
import { once } from "node:events";
import { createRequire } from "node:module";

const ua = createRequire(import.meta.url)("node-opcua");
const [url, folder, certificateFile, privateKeyFile, applicationUri] = process.argv.slice(2);

const client = ua.OPCUAClient.create({
  connectionStrategy: { maxRetry: 0 },
  clientCertificateManager: new ua.OPCUACertificateManager({
    rootFolder: folder,
    automaticallyAcceptUnknownCertificate: false,
  }),
  ...(certificateFile && {
    securityMode: "SignAndEncrypt",
    securityPolicy: "Basic256Sha256",
    certificateFile,
    privateKeyFile,
    applicationUri,
  }),
});
await client.connect(url);
const session = await client.createSession(
  certificateFile
    ? { type: ua.UserTokenType.UserName, userName: "operator", password: process.env.PLC_PASSWORD }
    : { type: ua.UserTokenType.Anonymous },
);
const index = (await session.readNamespaceArray()).indexOf("urn:pilot");
const value = (name) => ({ nodeId: `ns=${index};s=${name}`, attributeId: ua.AttributeIds.Value });
const write = async (name, dataType, number) =>
  (await session.write({ ...value(name), value: { value: { dataType, value: number } } })).name;

const subscription = await session.createSubscription2({
  requestedPublishingInterval: 20,
  publishingEnabled: true,
});
const item = ua.ClientMonitoredItem.create(subscription, value("F"), { queueSize: 1 });
await once(item, "changed");
const changed = once(item, "changed");

const result = {
  names: (await session.browse("ObjectsFolder")).references.map((each) => each.browseName.name),
  type: ua.DataType[await session.getBuiltInDataType(ua.coerceNodeId(value("F").nodeId))],
  T: (await session.read(value("T"))).value.value,
  cA: (await session.read(value("cA"))).statusCode.name,
  writeT: await write("T", "Double", 1),
  writeF: await write("F", "Float", 0.375),
  notified: (await changed)[0].value.value,
};
await session.close();
await client.disconnect();
console.log(`RESULT ${JSON.stringify(result)}`);
process.exit();
