// Submits a study, runs its simulator here in JavaScript, and prints the result as JSON.
// Made from the protos alone. Usage: npm install && node client.js HOST:PORT [PROTO_FOLDER]
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import loader from "@grpc/proto-loader";

const [address = "127.0.0.1:50051", protos = fileURLToPath(new URL("../../protos", import.meta.url))] =
  process.argv.slice(2);
const options = { includeDirs: [protos], keepCase: true, enums: String, longs: Number, defaults: true };
const schema = loader.loadSync("outlast/v1/service.proto", options);
const { outlast } = grpc.loadPackageDefinition(schema);
const client = new outlast.v1.OutlastService(address, grpc.credentials.createInsecure());

// A tie bar that corrodes. The server knows only the names of the simulator's inputs and outputs.
const simulate = ({ load, t }) => ({ stress: load / (2 - 0.02 * t) });
const normal = (mean, std) => ({ distribution: "DISTRIBUTION_NORMAL", mean: { number: mean }, std: { number: std } });
const study = {
  title: "Corroding tie bar",
  time: { end: { number: 20 } },
  random: { load: normal(300, 40), strength: normal(260, 15) },
  model: { inputs: ["load", "t"], outputs: ["stress"] },
  limit_state: { yielding: { fails_when: "stress > strength" } },
};

async function work(job_id) {
  for await (const { evaluations } of client.LeaseEvaluations({ job_id })) {
    for (const { number, attempt, inputs } of evaluations) {
      const answer = { job_id, number, attempt, outputs: { scalars: simulate(inputs.scalars) } };
      await new Promise((resolve, reject) =>
        client.AnswerEvaluations((error) => (error ? reject(error) : resolve())).end({ evaluations: [answer] }),
      );
    }
  }
}

// A result may pass the 4 MB that gRPC takes by default, so it is read in pieces.
async function readResult(job_id) {
  const pieces = [];
  for await (const { piece } of client.ReadResult({ job_id })) pieces.push(piece);
  return schema["outlast.v1.Result"].deserialize(Buffer.concat(pieces));
}

async function watch(job_id) {
  for await (const { event, finished } of client.WatchJob({ job_id, omit_result: true })) {
    if (finished?.state === "JOB_STATE_SUCCEEDED") return readResult(job_id);
    if (finished) throw new Error(finished.failure?.message ?? finished.state);
    if (event.progress) console.error(`${event.progress.stage}: ${event.progress.model_calls} calls`);
  }
}

const { job } = await promisify(client.SubmitJob).call(client, { study, kind: "JOB_KIND_ANALYZE", seed: 1 });
const [{ converged, model_calls, system }] = await Promise.all([watch(job.id), work(job.id)]);
const { pf, pf_lower, pf_upper } = system;
console.log(JSON.stringify({ converged, model_calls, pf, pf_lower, pf_upper }));
client.close();
